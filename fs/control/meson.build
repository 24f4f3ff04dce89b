control_needs = [bucket_dep, pool_dep, json]
control_dep = declare_dependency(
  dependencies: control_needs,
  link_with: static_library('control', dependencies: control_needs, sources: [
    'key_service.cc',
    'message.cc',
    'server.cc',
    'service.cc',
    'snapshot_requests.cc',
    'socket.cc',
    'status.cc',
    'transfers.cc',
    'traffic.cc',
    'verdict.cc',
  ]))
