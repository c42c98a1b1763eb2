"""From a file to a `Table`: archives and formats, then a text's encoding, dialect and layout."""
