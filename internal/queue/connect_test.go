package queue

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/signing"
)

func freePort() string {
	listener := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	return fmt.Sprint(listener.Addr().(*net.TCPAddr).Port)
}

func writeFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	must.Do(os.WriteFile(path, []byte(text), 0o600))
	return path
}

func check(t *testing.T, cfg config.Redis) error {
	q := must.Get(Open(t.Context(), cfg))
	defer q.Close()
	return q.Check(t.Context())
}

func TestRotatedPasswordIsUsedForNewConnections(t *testing.T) {
	ctx, file := t.Context(), writeFile(t, "first")
	server := testrig.Redis(t, "--requirepass", "first")
	q := must.Get(Open(ctx, config.Redis{URL: "redis://" + server.Addr, Password: secret.Source{File: file}}))
	defer q.Close()
	reconnect := func() error {
		must.Do(q.rdb.ClientKillByFilter(ctx, "TYPE", "normal", "SKIPME", "no").Err())
		return q.Ping(ctx)
	}
	must.Do(q.rdb.ConfigSet(ctx, "requirepass", "second").Err())
	must.Do(os.WriteFile(file, []byte("second"), 0o600))
	must.Succeed(t, reconnect())
	must.Do(os.Remove(file))
	must.Succeed(t, reconnect())
}

func TestSentinelsWithTheirOwnPassword(t *testing.T) {
	_, masterPort, _ := net.SplitHostPort(testrig.Redis(t, "--requirepass", "for-master").Addr)
	port := freePort()
	settings := fmt.Sprintf("bind 127.0.0.1\nport %s\nrequirepass for-sentinel\nsentinel monitor main 127.0.0.1 %s 1\nsentinel auth-pass main for-master\n", port, masterPort)
	sentinel := exec.CommandContext(t.Context(), "redis-server", writeFile(t, settings), "--sentinel")
	must.Do(sentinel.Start())
	t.Cleanup(func() { _ = sentinel.Wait() })

	address, password := "127.0.0.1:"+port, secret.Source{File: writeFile(t, "for-sentinel")}
	misnamed := config.Redis{URL: "redis://" + address, Password: password}
	for fault.CodeOf(check(t, misnamed)) == fault.QueueUnavailable { // until it has started
		clock.Sleep(t.Context(), 10*time.Millisecond)
	}
	if f := fault.From(check(t, misnamed)); f == nil || !strings.Contains(f.Hint, "redis.sentinels") {
		t.Errorf("a Sentinel in url gave %+v", f)
	}
	cfg := config.Redis{Master: "main", Sentinels: []string{address}, Password: secret.Source{File: writeFile(t, "for-master")}}
	if f := fault.From(check(t, cfg)); f == nil || !strings.Contains(f.Hint, "redis.sentinel_password") {
		t.Errorf("with no password: got %+v", f)
	}
	cfg.SentinelPassword = password
	must.Succeed(t, check(t, cfg))
}

func TestClusterNodeInURLGetsAHint(t *testing.T) {
	ctx := t.Context()
	owner, other := testrig.RedisNode(t), testrig.RedisNode(t)
	host, port, _ := net.SplitHostPort(owner.Addr)
	first, second := redis.NewClient(&redis.Options{Addr: owner.Addr}), redis.NewClient(&redis.Options{Addr: other.Addr})
	defer first.Close()
	defer second.Close()
	must.Do(first.ClusterAddSlotsRange(ctx, 0, 16383).Err())
	must.Do(second.ClusterMeet(ctx, host, port).Err())
	settled := func(address string) error {
		for {
			if err := check(t, config.Redis{URL: "redis://" + address}); fault.CodeOf(err) != fault.QueueUnavailable {
				return err
			}
			clock.Sleep(ctx, 50*time.Millisecond)
		}
	}
	if f := fault.From(settled(other.Addr)); f == nil || !strings.Contains(f.Hint, "redis.cluster") {
		t.Errorf("got %+v", f)
	}
	must.Succeed(t, settled(owner.Addr)) // a node that holds every slot works as one server does
}

func TestLeastVersion(t *testing.T) {
	for version, want := range map[string]bool{"5.0.14": true, "6.0.16": true, "6.2.0": false, "7.0.15": false, "10.0.0": false, "": false} {
		if tooOld(version) != want {
			t.Errorf("tooOld(%q) is not %v", version, want)
		}
	}
}

func TestTLSAndACLUser(t *testing.T) {
	root, dir := testpki.Root("Root"), t.TempDir()
	server := root.Issue("redis", signing.ES256, func(c *x509.Certificate) { c.IPAddresses = []net.IP{net.IPv4(127, 0, 0, 1)} })
	file := func(name string, data []byte) string {
		must.Do(os.WriteFile(filepath.Join(dir, name), data, 0o600))
		return filepath.Join(dir, name)
	}
	key := file("key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must.Get(x509.MarshalPKCS8PrivateKey(server.Key))}))
	cert, roots := file("cert", testpki.PEM(server.Cert)), file("roots", testpki.PEM(root.Cert))
	port := freePort()
	testrig.Redis(t, "--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", roots,
		"--user", "signer", "on", ">sesame", "~signmill:*", "~asynq:*", "resetchannels", "&asynq:*", "+@all", "-@admin")

	cfg := config.Redis{
		URL: "rediss://127.0.0.1:" + port, Username: "signer", Password: secret.Source{File: file("password", []byte("sesame\n"))},
		CAFile: roots, CertFile: cert, KeyFile: key,
	}
	q := must.Get(Open(t.Context(), cfg))
	submit(t, q, "", Normal, "a")
	if (<-serve(t, q, 1)).ID != "a" {
		t.Error("another job came")
	}
	file("password", []byte("barley"))
	f := fault.From(must.Get(Open(t.Context(), cfg)).Ping(t.Context()))
	if f.Code != fault.QueueUnavailable || !strings.Contains(f.Hint, "redis.password") || strings.Contains(f.Message, "barley") {
		t.Errorf("got %+v", f)
	}
}

func TestWarnings(t *testing.T) {
	if got := open(t).Warnings(t.Context()); len(got) != 0 {
		t.Errorf("got %q", got)
	}
	if got := open(t, "--appendonly", "no", "--maxmemory-policy", "allkeys-lru").Warnings(t.Context()); len(got) != 2 {
		t.Errorf("got %q", got)
	}
}
