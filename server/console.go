package server

import "net/http"

func (s *Server) console() http.Handler { return http.NotFoundHandler() }
