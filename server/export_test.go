package server

// Compact takes a snapshot and drops the whole log behind it, which Raft would do
// only after thousands of entries.
func (s *Server) Compact() error {
	r := s.group.Load().raft
	conf := r.ReloadableConfig()
	conf.TrailingLogs = 0
	if err := r.ReloadConfig(conf); err != nil {
		return err
	}
	return r.Snapshot().Error()
}
