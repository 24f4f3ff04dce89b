stripe_needs = [meta_dep, codec_dep]
stripe_dep = declare_dependency(
  dependencies: stripe_needs,
  link_with: static_library('stripe', dependencies: stripe_needs, sources: [
  ]))
