package config

// PolicyMode says what becomes of the policy's refusals.
type PolicyMode string

// Audits reports whether they are only logged and counted.
func (m PolicyMode) Audits() bool { return m == "audit" }
