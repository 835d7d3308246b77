"""Running stages as a Nipype graph: nodes, cache keys, plugins and resources."""
