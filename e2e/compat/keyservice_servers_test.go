package compat

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"

	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

var _ = register(subject{
	table: keyServiceTable, name: "ministack", steps: keyServiceSteps(true), run: ministack,
	needs: []need{pypi("ministack", "ministack==1.5.33", "cryptography")},
})

var _ = register(subject{
	table: keyServiceTable, name: "vault", steps: keyServiceSteps(true), run: vaultTransit,
	needs: []need{conda("vault", "vault=2.0.1")},
})

var _ = register(subject{
	table: keyServiceTable, name: "csc-dummy", steps: keyServiceSteps(false), run: cscDummy,
	needs: []need{pypi("csc-dummy", "certomancer-csc-dummy==0.4.2")},
})

// ministack is an emulator of AWS. Its outage is a key that is disabled.
func ministack(r *row) {
	dir, address := r.TempDir(), must.Get(servers.FreeAddr())
	host, port, _ := net.SplitHostPort(address)
	// By default it listens on every address, and removes Docker containers that it takes for its own.
	startKeyServer(r, dir, address, []string{
		"BIND_HOST=" + host, "GATEWAY_PORT=" + port, "SERVICES=kms", "SFTP_ENABLED=0", "IOT_MTLS_ENABLED=0",
		"DOCKER_HOST=unix://" + filepath.Join(dir, "no-docker"),
	}, tool("ministack", "ministack"))
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_SESSION_TOKEN": "", "AWS_PROFILE": "",
		"AWS_EC2_METADATA_DISABLED": "true", "AWS_CONFIG_FILE": os.DevNull, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull,
	} {
		r.Setenv(name, value)
	}
	call := func(t testing.TB, action string, request jsonObject) (keyID string) {
		var answer struct{ KeyMetadata struct{ KeyID string } }
		postJSON(t, "http://"+address, http.Header{"X-Amz-Target": {"TrentService." + action}}, request, &answer)
		return answer.KeyMetadata.KeyID
	}
	newKey := func(t testing.TB, algorithm signing.Algorithm) string {
		spec := keyType(algorithm, "RSA_2048", "ECC_NIST_P256", "ECC_NIST_P384", "ECC_NIST_P521", "ECC_NIST_EDWARDS25519")
		return call(t, "CreateKey", jsonObject{"KeySpec": spec, "KeyUsage": "SIGN_VERIFY"})
	}
	certified := map[string]string{} // the id of each name's first key
	tryKeyService(r, testpki.Root("Root"), keyService{
		flags: []string{"--endpoint", "http://" + address, "--region", "us-east-1"},
		create: func(t testing.TB, name string, algorithm signing.Algorithm) string {
			certified[name] = newKey(t, algorithm)
			call(t, "CreateAlias", jsonObject{"AliasName": "alias/" + name, "TargetKeyId": certified[name]})
			return "awskms:///alias/" + name
		},
		rotate: func(t testing.TB, name string) {
			call(t, "UpdateAlias", jsonObject{"AliasName": "alias/" + name, "TargetKeyId": newKey(t, signing.ES256)})
		},
		interrupt: func(t testing.TB, name string) func() {
			call(t, "DisableKey", jsonObject{"KeyId": certified[name]})
			return func() { call(t, "EnableKey", jsonObject{"KeyId": certified[name]}) }
		},
	})
}

// vaultTransit logs in by AppRole, with only the permissions that the manual lists. Its outage is a
// Vault that is sealed.
func vaultTransit(r *row) {
	dir, address, rootToken := r.TempDir(), must.Get(servers.FreeAddr()), rand.Text()
	startKeyServer(r, dir, address, nil, tool("vault", "vault"), "server", "-dev", "-dev-no-store-token",
		"-dev-root-token-id="+rootToken, "-dev-listen-address="+address)
	var unsealKey []byte
	await(r, "Vault to be unsealed", func() bool {
		match := regexp.MustCompile(`Unseal Key: (\S+)\n`).FindSubmatch(must.Get(os.ReadFile(filepath.Join(dir, "log"))))
		if match != nil {
			unsealKey = match[1]
		}
		return match != nil
	})
	call := func(t testing.TB, path string, request jsonObject) {
		postJSON(t, "http://"+address+"/v1/"+path, http.Header{"X-Vault-Token": {rootToken}}, request, nil)
	}
	secretID, secretFile := rand.Text(), filepath.Join(dir, "secret-id")
	must.Succeed(r, os.WriteFile(secretFile, []byte(secretID), 0o600))
	call(r, "sys/mounts/transit", jsonObject{"type": "transit"})
	call(r, "sys/auth/approle", jsonObject{"type": "approle"})
	call(r, "sys/policy/signmill", jsonObject{"policy": `
		path "transit/keys/+" { capabilities = ["read"] }
		path "transit/sign/+" { capabilities = ["update"] }`})
	call(r, "auth/approle/role/signmill", jsonObject{"role_id": "signmill", "token_policies": "signmill"})
	call(r, "auth/approle/role/signmill/custom-secret-id", jsonObject{"secret_id": secretID})

	tryKeyService(r, testpki.Root("Root"), keyService{
		flags: []string{"--endpoint", "http://" + address, "--set", "auth.role_id=signmill", "--set", "auth.secret_id.file=" + secretFile},
		create: func(t testing.TB, name string, algorithm signing.Algorithm) string {
			call(t, "transit/keys/"+name, jsonObject{"type": keyType(algorithm, "rsa-2048", "ecdsa-p256", "ecdsa-p384", "ecdsa-p521", "ed25519")})
			return "hashivault://" + name
		},
		rotate: func(t testing.TB, name string) { call(t, "transit/keys/"+name+"/rotate", jsonObject{}) },
		interrupt: func(t testing.TB, _ string) func() {
			call(t, "sys/seal", jsonObject{})
			return func() { call(t, "sys/unseal", jsonObject{"key": string(unsealKey)}) }
		},
	})
}

// cscDummy is Certomancer's server of CSC version 1, at SCAL 2. It issues the certificates, under
// the test's root key. Its outage is the end of its process.
func cscDummy(r *row) {
	dir, address, root := r.TempDir(), must.Get(servers.FreeAddr()), testpki.Root("Root")
	identities := map[string]*testpki.Identity{"root": root, "log": root.Issue("log", signing.ES256)}
	for _, algorithm := range signing.All() {
		if algorithm != signing.EdDSA {
			identities[string(algorithm)] = root.Issue("seal", algorithm)
		}
	}
	// Certomancer reads YAML, of which JSON is a part.
	keys, entities, certificates := jsonObject{}, jsonObject{}, jsonObject{}
	for name, id := range identities {
		key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must.Get(x509.MarshalPKCS8PrivateKey(id.Key))})
		must.Succeed(r, os.WriteFile(filepath.Join(dir, name+".key"), key, 0o600))
		keys[name] = jsonObject{"path": name + ".key"}
		entities[name] = jsonObject{"common-name": name}
		extensions := []jsonObject{{"id": "key_usage", "smart-value": jsonObject{"schema": "key-usage", "params": []string{"digital_signature"}}}}
		if name == "root" {
			extensions = []jsonObject{{"id": "basic_constraints", "critical": true, "value": jsonObject{"ca": true}}}
		}
		validity := jsonObject{"valid-from": "2020-01-01T00:00:00+0000", "valid-to": "2049-01-01T00:00:00+0000"}
		certificates[name] = jsonObject{"subject": name, "issuer": "root", "validity": validity, "extensions": extensions}
	}
	must.Succeed(r, os.WriteFile(filepath.Join(dir, "pki.yaml"), must.Get(json.Marshal(jsonObject{
		"keysets":           jsonObject{"keys": jsonObject{"keys": keys}},
		"pki-architectures": jsonObject{"test": jsonObject{"keyset": "keys", "entities": entities, "certs": certificates}},
	})), 0o600))

	_, port, _ := net.SplitHostPort(address)
	start := func() *servers.Process {
		return startKeyServer(r, dir, address, nil, tool("csc-dummy", "python"), "-m", "csc_dummy", "pki.yaml", port, "2")
	}
	server := start()
	var info struct {
		Cert struct{ Certificates [][]byte }
	}
	postJSON(r, "http://"+address+"/csc/v1/credentials/info", http.Header{}, jsonObject{"credentialID": "test/root"}, &info)
	root.Cert = must.Get(x509.ParseCertificate(info.Cert.Certificates[0]))

	tryKeyService(r, root, keyService{
		flags: []string{"--endpoint", "http://" + address},
		create: func(_ testing.TB, name string, _ signing.Algorithm) string {
			if identities[name] == nil {
				return ""
			}
			return "csc:test/" + name
		},
		interrupt: func(testing.TB, string) func() {
			server.Kill()
			return func() { server = start() }
		},
	})
}

// keyType picks a service's name for the kind of key that an algorithm needs.
func keyType(algorithm signing.Algorithm, rsa, p256, p384, p521, ed25519 string) string {
	curves := map[signing.Algorithm]string{signing.ES256: p256, signing.ES384: p384, signing.ES512: p521, signing.EdDSA: ed25519}
	if name, isCurve := curves[algorithm]; isCurve {
		return name
	}
	return rsa
}

// startKeyServer runs a server in dir until the subject ends, and waits until it listens. The
// server gets none of the tester's environment, and its output goes to the file "log".
func startKeyServer(r *row, dir, address string, env []string, command ...string) *servers.Process {
	log := must.Get(os.Create(filepath.Join(dir, "log")))
	defer log.Close()
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir = dir
	cmd.Env = append(env, "HOME="+dir, "TMPDIR="+dir)
	cmd.Stdout, cmd.Stderr = log, log
	server, err := servers.Spawn(cmd, syscall.SIGKILL)
	must.Succeed(r, err)
	r.Cleanup(server.Kill)
	await(r, command[0], func() bool {
		select {
		case <-server.Done():
			r.Fatalf("%s has ended:\n%s", command[0], must.Get(os.ReadFile(log.Name())))
		default:
		}
		connection, err := net.Dial("tcp", address)
		return err == nil && connection.Close() == nil
	})
	return server
}

type jsonObject = map[string]any

// postJSON makes an administrator's call, which must succeed. The answer may be nil.
func postJSON(t testing.TB, url string, header http.Header, body jsonObject, answer any) {
	t.Helper()
	request := must.Get(http.NewRequest(http.MethodPost, url, bytes.NewReader(must.Get(json.Marshal(body)))))
	request.Header = header
	response, err := http.DefaultClient.Do(request)
	must.Succeed(t, err)
	defer response.Body.Close()
	text := must.Get(io.ReadAll(response.Body))
	if response.StatusCode/100 != 2 {
		t.Fatalf("%s answered %s: %s", url, response.Status, text)
	}
	if answer != nil {
		must.Succeed(t, json.Unmarshal(text, answer))
	}
}
