"""YAML files as people save them: decoding, parsing, typed fields, and errors that name a line."""
