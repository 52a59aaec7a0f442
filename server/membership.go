package server

func (s *Server) registerMembership() {}

func (s *Server) handOff() {}
