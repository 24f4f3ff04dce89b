support_dep = declare_dependency(dependencies: [gtest, disk_dep])
