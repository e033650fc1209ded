"""The experiments and figures of Koskela, Jarlebring and Hochstenbach. See docs/paper.md."""
