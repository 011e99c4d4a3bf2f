package auth

// CacheSize returns how many checks are cached or in flight.
func (a *Authenticator) CacheSize() (size int) {
	a.cache.mu.Lock()
	defer a.cache.mu.Unlock()
	for _, checks := range a.cache.checks {
		size += len(checks)
	}
	return size
}
