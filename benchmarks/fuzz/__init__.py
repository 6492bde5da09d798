"""Coverage-guided fuzzing of everything that parses what the gateway is sent or given."""
