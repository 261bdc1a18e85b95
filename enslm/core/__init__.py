"""The Levenberg-Marquardt loop, its step solvers and its stopping tests. It knows vectors and nothing else."""
