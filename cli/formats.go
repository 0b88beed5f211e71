package cli

// Each of these packages registers a format.
