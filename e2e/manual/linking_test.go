package manual

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
)

// The packages that only some programs need, by the start of their import paths.
const (
	s3Server = "github.com/versity/"
	pkcs11   = "github.com/miekg/pkcs11"
	redis    = "github.com/redis/"
	s3Client = "github.com/minio/minio-go"
	httpAPI  = "github.com/danielgtaylor/huma"
	metrics  = "github.com/prometheus/"
	testKit  = "github.com/signmill/signmill/internal/testkit"
)

// TestProgramsLinkOnlyWhatTheyUse matters most for worker: all that it links runs beside the PIN.
func TestProgramsLinkOnlyWhatTheyUse(t *testing.T) {
	unused := map[string][]string{
		"worker":    {s3Server, httpAPI},
		"api":       {s3Server, pkcs11},
		"enqueue":   {s3Server, pkcs11, httpAPI, metrics},
		"verify":    {s3Server, httpAPI, metrics},
		"ca":        {s3Server, redis, s3Client, httpAPI, metrics},
		"s3-server": {pkcs11, redis, s3Client, httpAPI},
	}
	programs, err := os.ReadDir(root + "/cmd")
	must.Succeed(t, err)
	for _, program := range programs {
		name := program.Name()
		if unused[name] == nil {
			t.Errorf("this test does not say what %s must not link", name)
		}
		list := exec.Command("go", "list", "-buildvcs=false", "-deps", "./cmd/"+name)
		list.Dir = root
		packages, err := list.Output()
		must.Succeed(t, err)
		for _, path := range append(unused[name], testKit) {
			if strings.Contains(string(packages), "\n"+path) {
				t.Errorf("%s links %s; go mod why shows through what", name, path)
			}
		}
	}
}
