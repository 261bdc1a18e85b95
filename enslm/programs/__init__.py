"""External programs as models, and the files through which they are run."""
