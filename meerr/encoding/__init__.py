"""Tables and terms, turned into the arrays of `meerr.core`."""
