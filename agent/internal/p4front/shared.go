package p4front

// Answer returns what a Write answers, given the result of each update, for a server of the agent's own.
func Answer(results []error) error { return answer(results) }

// CallError returns the status of a call that failed as a whole, for a server of the agent's own.
func CallError(err error) error { return callError(err) }
