"""An inverse problem, as users state it and as methods see it."""
