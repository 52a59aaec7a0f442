package drill

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/kinetickv/kinetickv/internal/chaos"
)

// AgentFlag makes "kkv drill" run ServeAgent.
const AgentFlag = "drill-agent"

// hangLimit is how long a call may take, whose own deadline is callTimeout.
const hangLimit = 2 * time.Minute

// remote is the drill's end of an agent.
type remote struct {
	region string
	cmd    *exec.Cmd
	// gone is closed when the agent's output has ended.
	gone chan struct{}
	// broke hears that the agent has crashed or hung.
	broke func(error)

	sending sync.Mutex
	encoder *gob.Encoder

	mu      sync.Mutex
	lastID  uint64
	waiting map[uint64]chan answer
}

func startAgent(rig *chaos.Rig, binary, region string, broke func(error)) (*remote, error) {
	r := &remote{region: region, broke: broke, gone: make(chan struct{}), waiting: map[uint64]chan answer{}}
	log, err := os.Create(filepath.Join(rig.Dir(), "logs", region+"-clients.log"))
	if err != nil {
		return nil, err
	}
	defer log.Close() //nolint:errcheck // only the agent writes to it
	err = rig.AddClient(region, []string{binary, "drill", "--" + AgentFlag}, func(argv []string) (int, error) {
		r.cmd = exec.Command(argv[0], argv[1:]...)
		r.cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "KKV_") })
		// Ctrl-C is for the drill. The agent ends with its input, even if the drill is killed.
		r.cmd.Stderr, r.cmd.SysProcAttr = log, &syscall.SysProcAttr{Setpgid: true}
		in, inErr := r.cmd.StdinPipe()
		out, outErr := r.cmd.StdoutPipe()
		if err := errors.Join(inErr, outErr); err != nil {
			return 0, err
		}
		if err := r.cmd.Start(); err != nil {
			return 0, err
		}
		r.encoder = gob.NewEncoder(in)
		go r.listen(out)
		_ = r.encoder.Encode(rig.ClientConfig(region)) // a failure shows at the first call
		return r.cmd.Process.Pid, nil
	})
	return r, err
}

func (r *remote) listen(out io.Reader) {
	defer close(r.gone)
	for decoder := gob.NewDecoder(out); ; {
		var a answer
		if decoder.Decode(&a) != nil {
			return
		}
		r.mu.Lock()
		if waiter := r.waiting[a.ID]; waiter != nil {
			waiter <- a
			delete(r.waiting, a.ID)
		}
		r.mu.Unlock()
	}
}

func (r *remote) do(c call) answer {
	reply := make(chan answer, 1)
	r.mu.Lock()
	r.lastID++
	c.ID, r.waiting[r.lastID] = r.lastID, reply
	r.mu.Unlock()
	r.sending.Lock()
	_ = r.encoder.Encode(c) // if that fails, the agent is gone
	r.sending.Unlock()
	var err error
	select {
	case a := <-reply:
		return a
	case <-r.gone:
		err = fmt.Errorf("the clients in %s crashed; see logs/%[1]s-clients.log", r.region)
	case <-time.After(hangLimit):
		err = fmt.Errorf("a %s in %s ran for %v, past its deadline of %v", c.Verb, r.region, hangLimit, callTimeout)
	}
	r.broke(err)
	return answer{Outcome: unknown, Error: err.Error()}
}

func (r *remote) close() {
	_ = r.cmd.Process.Kill() // it may have ended
	<-r.gone
	_ = r.cmd.Wait() // which says that it was killed
}
