crypt_needs = [base_dep, libcrypto, sodium, utf8proc, dependency('iconv')]
crypt_dep = declare_dependency(
  dependencies: crypt_needs,
  link_with: static_library('crypt', dependencies: crypt_needs, sources: [
    'cipher.cc',
    'credential.cc',
    'key_slot.cc',
    'keyholder.cc',
    'keys.cc',
    'secret.cc',
  ]))
