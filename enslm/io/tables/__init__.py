"""Tables in text files: one parser, and what its columns mean as observations or as predictions."""
