"""Planning and running the stages with Nipype. The algorithms are in other packages."""
