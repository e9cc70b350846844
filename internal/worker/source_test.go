package worker

import (
	"os"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/tasks"
)

func TestFolderWithALinkIsNotSignedAsASet(t *testing.T) {
	rig := startRig(t)
	for _, format := range []string{formats.Pack, "asic-e"} {
		for _, target := range []string{"../other/b.txt", "../other", "nowhere"} {
			t.Run(format+" "+target, func(t *testing.T) {
				r := rig.in(t)
				r.put("set/a.txt", []byte("a"), nil)
				r.put("other/b.txt", []byte("b"), nil)
				must.Succeed(t, os.Symlink(target, r.ref("set/shortcut").Path()))
				result := r.run(tasks.Job{Operation: tasks.Sign, Source: r.ref("set/").String(), To: r.ref("out/").String(), Format: format})
				if result.OK() {
					t.Fatal("it was signed")
				}
				if result.Error.Code != fault.UnsupportedDocument || strings.Count(result.Error.Message, "shortcut") != 1 {
					t.Errorf("got %v", result.Error)
				}
			})
		}
	}
}
