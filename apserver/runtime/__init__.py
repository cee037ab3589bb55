"""What kernels run on: vectors, compilation and its cache, threads and clocks."""
