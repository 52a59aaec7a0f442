version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - misspell
    - nilnesserr
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    # The table in docs/architecture.md: a row may be imported only by itself and by the rows
    # above it. A package that is not listed may import none of these.
    depguard:
      rules:
        commands:
          files: [$all, "!$test", &commands "!**/{cmd/kkv,bench,integration,internal/testutil,internal/surface}/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/internal/testutil
            - pkg: github.com/kinetickv/kinetickv/internal/surface
        clusters:
          files: [$all, "!$test", *commands, &clusters "!**/{engine,internal/demo,internal/drill,internal/chaos,internal/dev,internal/topology,enginetest}/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/engine
            - pkg: github.com/kinetickv/kinetickv/internal/demo
            - pkg: github.com/kinetickv/kinetickv/internal/drill
            - pkg: github.com/kinetickv/kinetickv/internal/chaos
            - pkg: github.com/kinetickv/kinetickv/internal/dev
            - pkg: github.com/kinetickv/kinetickv/internal/topology
        checks:
          files: [$all, "!$test", *commands, *clusters, &checks "!**/{internal/simulation,internal/verify,internal/evaluation}/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/internal/simulation
            - pkg: github.com/kinetickv/kinetickv/internal/verify
            - pkg: github.com/kinetickv/kinetickv/internal/evaluation
        tools:
          files: [$all, "!$test", *commands, *clusters, *checks, &tools "!**/{internal/dump,internal/ycsb}/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/internal/dump
            - pkg: github.com/kinetickv/kinetickv/internal/ycsb
        gateways:
          files: [$all, "!$test", *commands, *clusters, *checks, *tools, &gateways "!**/{internal/s3,internal/mount}/**"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/internal/s3
            - pkg: github.com/kinetickv/kinetickv/internal/mount
        object:
          files: [$all, "!$test", *commands, *clusters, *checks, *tools, *gateways, &object "!**/object/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/object
        server:
          files: [$all, "!$test", *commands, *clusters, *checks, *tools, *gateways, *object, &server "!**/server/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/server
        http:
          files: [$all, "!$test", *commands, *clusters, *checks, *tools, *gateways, *object, *server, &http "!**/{internal/console,internal/drivehttp,internal/web}/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/internal/console
            - pkg: github.com/kinetickv/kinetickv/internal/drivehttp
            - pkg: github.com/kinetickv/kinetickv/internal/web
        client:
          files: [$all, "!$test", *commands, *clusters, *checks, *tools, *gateways, *object, *server, *http, &client "!**/client/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/client
        leader:
          files: [$all, "!$test", *commands, *clusters, *checks, *tools, *gateways, *object, *server, *http, *client, &leader "!**/{internal/leader,internal/status,internal/snapshot}/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/internal/leader
            - pkg: github.com/kinetickv/kinetickv/internal/status
            - pkg: github.com/kinetickv/kinetickv/internal/snapshot
        jobs:
          files: [$all, "!$test", *commands, *clusters, *checks, *tools, *gateways, *object, *server, *http, *client, *leader, &jobs "!**/internal/jobs/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/internal/jobs
        fleet:
          files: [$all, "!$test", *commands, *clusters, *checks, *tools, *gateways, *object, *server, *http, *client, *leader, *jobs, &fleet "!**/internal/fleet/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/internal/fleet
        port:
          files: [$all, "!$test", *commands, *clusters, *checks, *tools, *gateways, *object, *server, *http, *client, *leader, *jobs, *fleet, &port "!**/{internal/api,internal/rpc}/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/internal/api
            - pkg: github.com/kinetickv/kinetickv/internal/rpc
        replica:
          files: [$all, "!$test", *commands, *clusters, *checks, *tools, *gateways, *object, *server, *http, *client, *leader, *jobs, *fleet, *port, &replica "!**/internal/replica/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/internal/replica
        state:
          files: [$all, "!$test", *commands, *clusters, *checks, *tools, *gateways, *object, *server, *http, *client, *leader, *jobs, *fleet, *port, *replica, &state "!**/{fsm,gossip}/*.go"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/fsm
            - pkg: github.com/kinetickv/kinetickv/gossip
        drives:
          files: [$all, "!$test", *commands, *clusters, *checks, *tools, *gateways, *object, *server, *http, *client, *leader, *jobs, *fleet, *port, *replica, *state, "!**/{kineticctl,internal/drive}/**"]
          deny:
            - pkg: github.com/kinetickv/kinetickv/kineticctl
            - pkg: github.com/kinetickv/kinetickv/internal/drive
        raft:
          files: [$all, "!$test", "!**/server/*.go"]
          deny:
            - pkg: github.com/hashicorp/raft
        memberlist:
          files: [$all, "!$test", "!**/gossip/*.go"]
          deny:
            - pkg: github.com/hashicorp/memberlist
        pure: # the simulation runs these, so they do no I/O of their own
          files: ["!$test", "**/{fsm,rangetable,internal/replica,internal/jobs,internal/placement}/*.go"]
          deny:
            - pkg: os
            - pkg: net/
            - pkg: net$
    errcheck:
      # Output to a terminal, and closing what holds no unwritten data.
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
        - (io.Closer).Close
        - (net.Conn).Close
        - (net.Listener).Close
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      - path: _test\.go
        linters: [errcheck]
        text: "\\.Close` is not checked"
formatters:
  enable:
    - gofmt
    - goimports
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
