curl = dependency('libcurl', version: '>=7.88', required: get_option('s3'))
pugixml = dependency('pugixml', required: get_option('s3'))
has_buckets = curl.found() and pugixml.found()

bucket_needs = [disk_dep]
bucket_sources = ['address.cc']
if has_buckets
  bucket_needs += [curl, pugixml, libcrypto]
  bucket_sources += [
    'bucket.cc',
    'bucket_directory.cc',
    'bucket_io.cc',
    'client.cc',
    'lease.cc',
    'profile.cc',
    'replies.cc',
    'signature.cc',
    'staging.cc',
    'transport.cc',
  ]
else
  bucket_sources += 'without_buckets.cc'
endif
bucket_dep = declare_dependency(
  dependencies: bucket_needs,
  link_with: static_library('bucket', dependencies: bucket_needs, sources: bucket_sources))
