package compat

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"time"

	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/testkit/must"
)

// Each S3 server has a network of its own, so all take the same address. The keys have the form
// that Garage insists on.
const (
	s3Address   = "127.0.0.1:9000"
	s3AccessKey = "GK000000000000000000000001"
	s3SecretKey = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"
)

// s3Setup runs a server's commands in a folder of its own.
type s3Setup struct {
	*row
	dir string
}

func (s s3Setup) write(name, text string) {
	must.Succeed(s, os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600))
}

// run runs a command to its end, and returns what it printed.
func (s s3Setup) run(program string, args ...string) string {
	cmd := exec.CommandContext(s.Context(), program, args...)
	cmd.Dir = s.dir
	output, err := cmd.CombinedOutput()
	if err != nil {
		s.Fatalf("%s %v: %v\n%s", program, args, err, output)
	}
	return string(output)
}

// serve starts a daemon, and waits until it listens at an address, if one is given.
func (s s3Setup) serve(address, program string, args ...string) {
	log := must.Get(os.CreateTemp(s.dir, "*.log"))
	defer log.Close()
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, log, log
	p := must.Get(servers.Spawn(cmd, syscall.SIGKILL))
	s.Cleanup(func() {
		p.Kill()
		if text, _ := os.ReadFile(log.Name()); s.Failed() {
			s.Logf("the log of %s ends:\n%s", program, text[max(0, len(text)-3000):])
		}
	})
	for giveUp := time.After(2 * time.Minute); address != ""; {
		conn, err := net.Dial("tcp", address)
		if err == nil {
			conn.Close()
			return
		}
		select {
		case <-time.After(100 * time.Millisecond):
			continue
		case <-p.Done():
		case <-giveUp:
		}
		s.Fatalf("%s did not start", program)
	}
}

func startMinIO(s s3Setup) {
	s.serve(s3Address, "env", "MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_CALLHOME_ENABLE=off",
		"MINIO_ROOT_USER="+s3AccessKey, "MINIO_ROOT_PASSWORD="+s3SecretKey,
		tool("minio", "minio"), "server", "--address", s3Address, "--certs-dir", "certs", "data")
}

func startSeaweedFS(s s3Setup) {
	s.write("s3.json", fmt.Sprintf(`{"identities": [{"name": "compat", "actions": ["Admin", "Read", "Write", "List", "Tagging"],
		"credentials": [{"accessKey": %q, "secretKey": %q}]}]}`, s3AccessKey, s3SecretKey))
	// It also listens on sockets in /tmp that are named by its ports. Rows share /tmp, so each needs other ports.
	first := 10_000 + 4*rand.N(2_400)
	port := func(flag string, n int) string { return fmt.Sprintf("-%s=%d", flag, first+n) }
	s.serve(s3Address, tool("seaweedfs", "weed"), "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false",
		"-master.volumeSizeLimitMB=256", "-volume.max=60", "-filer.localSocket=filer.sock",
		port("master.port", 0), port("volume.port", 1), port("filer.port", 2), port("s3.port.grpc", 3),
		"-s3", "-s3.port=9000", "-s3.port.iceberg=0", "-s3.config=s3.json", "-s3.localSocket=s3.sock")
}

func startGarage(s s3Setup) {
	s.write("garage.toml", fmt.Sprintf(`
metadata_dir = "meta"
data_dir = "data"
db_engine = "sqlite"
replication_factor = 1
rpc_bind_addr = "127.0.0.1:3901"
rpc_public_addr = "127.0.0.1:3901"
rpc_secret = %q
[s3_api]
s3_region = "us-east-1"
api_bind_addr = %q
`, s3SecretKey, s3Address))
	s.Setenv("GARAGE_CONFIG_FILE", filepath.Join(s.dir, "garage.toml"))
	garage := tool("garage", "garage")
	s.serve(s3Address, garage, "server")
	node := regexp.MustCompile(`[0-9a-f]{64}`).FindString(s.run(garage, "node", "id", "--quiet"))
	s.run(garage, "layout", "assign", "--zone", "one", "--capacity", "1G", node)
	s.run(garage, "layout", "apply", "--version", "1")
	s.run(garage, "key", "import", "--yes", s3AccessKey, s3SecretKey)
	s.run(garage, "key", "allow", "--create-bucket", s3AccessKey)
}

// startCeph starts one monitor, one OSD that keeps its objects in memory, and the gateway.
func startCeph(s s3Setup) {
	const cluster, disk = "11111111-1111-4111-8111-111111111111", "22222222-2222-4222-8222-222222222222"
	s.write("ceph.conf", fmt.Sprintf(`[global]
fsid = %s
mon host = v1:127.0.0.1:6789
public addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
run dir = %[2]s
log file = %[2]s/$name.log
mon cluster log file = %[2]s/cluster.log
admin socket = ""
mon data = %[2]s/mon
mon data avail crit = 0
osd data = %[2]s/osd
osd objectstore = memstore
osd pool default size = 1
osd pool default pg num = 4
osd pool default pgp num = 4
osd crush chooseleaf type = 0
crash dir = %[2]s
rgw data = %[2]s
rgw thread pool size = 16
rgw frontends = beast endpoint=%[3]s
`, cluster, s.dir, s3Address))
	s.Setenv("CEPH_CONF", filepath.Join(s.dir, "ceph.conf"))
	s.run("mkdir", "mon", "osd")
	s.run("monmaptool", "--create", "--fsid", cluster, "--addv", "a", "[v1:127.0.0.1:6789]", "monmap")
	s.run("ceph-mon", "--mkfs", "-i", "a", "--monmap", "monmap")
	s.serve("127.0.0.1:6789", "ceph-mon", "-f", "-i", "a")
	s.run("ceph", "osd", "new", disk)
	s.run("ceph-osd", "--mkfs", "-i", "0", "--osd-uuid", disk)
	s.serve("", "ceph-osd", "-f", "-i", "0")
	s.run("radosgw-admin", "user", "create", "--uid", "compat", "--display-name", "compat", "--access-key", s3AccessKey, "--secret-key", s3SecretKey)
	s.serve(s3Address, "radosgw", "-d")
}
