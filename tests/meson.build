gtest = dependency('gtest', main: true)
# Test bodies gain nothing from optimisation, and compile several times faster without it.
# They stay unity builds where the program is not one: GoogleTest is slow to parse.
test_options = ['optimization=0', 'unity=on']

suites = ['base', 'codec', 'library']
if get_option('filesystem')
  suites += ['support', 'disk', 'bucket', 'meta', 'log', 'tree', 'pool', 'tools', 'sim', 'mount', 'fuzz']
endif
foreach suite : suites
  subdir(suite)
endforeach
