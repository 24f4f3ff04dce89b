# Each kernel is compiled alone for its instruction set, and called only on a processor that has it.
kernel_flags = {}
kernel_args = []
if get_option('x86_kernels') and host_machine.cpu_family() == 'x86_64'
  kernel_args += '-DMENDFS_X86_KERNELS'
  kernel_flags = {
    'vector128': ['-mssse3'],
    'avx2': ['-mavx2'],
    'gfni256': ['-mavx2', '-mgfni'],
    'gfni512': ['-mavx512f', '-mavx512bw', '-mgfni'],
  }
elif host_machine.cpu_family() == 'aarch64'
  kernel_flags = {'vector128': []}
endif

kernel_libraries = []
foreach name, flags : kernel_flags
  kernel_libraries += static_library(name, name + '.cc', cpp_args: flags,
    include_directories: root, override_options: ['optimization=3'])
endforeach
