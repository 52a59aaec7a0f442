package integration

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
)

func TestDriveThatGoesBackInTimeIsReplaced(t *testing.T) {
	t.Parallel()
	r := newJobRig(t, dev.Options{Nodes: 1})
	r.load(numbered("0early", 10), 100, client.WaitAll())
	victim, saved := r.member(r.copyIn(euWest, "0").Name), filepath.Join(t.TempDir(), "saved")
	r.must(r.Kill(victim.Name))
	r.must(os.CopyFS(saved, os.DirFS(victim.Dir)))
	r.must(r.Restart(victim.Name))
	r.finish(r.order(api.RangeSplit, "1", "")) // which gives it a later epoch
	r.load(numbered("0late", 10), 100, client.WaitAll())
	r.settle()

	r.must(r.Kill(victim.Name))
	r.must(os.RemoveAll(victim.Dir))
	r.must(os.Rename(saved, victim.Dir))
	r.must(r.Restart(victim.Name))
	r.await("its copy is recovered elsewhere", func() error {
		return unless(r.copyIn(euWest, "0").Name != victim.Name && len(r.jobsOf(fsm.Recover)) > 0, "it is not")
	})
	r.settle()
}
