package store

// Reload starts over from what the engine holds, after that may have changed
// unseen, and takes writes again. No request may be under way.
func (s *Store) Reload() error {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.absence.giveUp()
	s.cache.freezeAll()
	defer s.cache.thawAll()
	var used int64
	encoded, err := s.read(usageKey)
	if err == nil && encoded != nil {
		used, err = parseUsage(encoded)
	}
	if err != nil {
		return err
	}
	s.used.Store(used)
	s.failure = nil
	return nil
}
