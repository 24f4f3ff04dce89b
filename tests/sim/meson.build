# The simulation spends much of its time in its own loops, so it is optimised.
simulation = static_library('simulation', 'faults.cc', 'jobs.cc', 'model.cc', 'random_life.cc',
  'simulation.cc', 'ssds.cc', 'workload.cc', 'workload_snapshots.cc',
  dependencies: [support_dep, control_dep])
ordeal = static_library('ordeal', 'ordeal/checks.cc', 'ordeal/chronicle.cc', 'ordeal/faults.cc',
  'ordeal/haul.cc', 'ordeal/life.cc', 'ordeal/ordeal.cc', 'ordeal/snapshots.cc', 'ordeal/user.cc',
  link_with: simulation, dependencies: [support_dep, control_dep])

test('sim', executable('sim_test', 'mishap_test.cc', 'ordeal_test.cc', 'race_test.cc', 'sim_test.cc',
  link_with: [ordeal, simulation], dependencies: [support_dep, control_dep],
  override_options: test_options), timeout: 0)
