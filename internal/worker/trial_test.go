package worker

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtsa"
)

// allowPKI is the setting that lets the worker ask the rig's OCSP responders.
func (r *rig) allowPKI() string {
	return fmt.Sprintf("allow_hosts: [%q]\n", strings.TrimPrefix(r.pki.URL, "http://"))
}

// loadWith returns the rig's config with further settings, at the top level and in the profile.
func (r *rig) loadWith(top, profile string) *config.Config {
	name := filepath.Join(r.dir, "other.yaml")
	text := r.settings + top + "\n" + `profiles: {default: {algorithm: ES256, keys: [{token: main, uri: "pkcs11:object=seal"}], ` + profile + "}}"
	must.Succeed(r.t, os.WriteFile(name, []byte(text), 0o600))
	return must.Get(config.Load(name))
}

// check returns what a check of the config fails on and warns of, a line each.
func (r *rig) check(cfg *config.Config) (failures, warnings string) {
	Check(r.t.Context(), cfg, false, func(f Finding) {
		if f.Err != nil {
			failures += fmt.Sprintf("%s: %v\n", f.Subject, f.Err)
		} else if f.Warning != "" {
			warnings += fmt.Sprintf("%s: %s\n", f.Subject, f.Warning)
		}
	})
	return failures, warnings
}

func TestCheckAndReloadRefuseWhatCannotWork(t *testing.T) {
	r := startRig(t)
	r.succeed(r.job("first.json", formats.JWS, []byte("{}")))
	refuses := func(cfg *config.Config, want string) {
		t.Helper()
		if failures, _ := r.check(cfg); !strings.Contains(failures, want) {
			t.Errorf("the check should fail with %q, and gave %q", want, failures)
		}
		if err := r.Reload(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the reload should fail with %q, and gave %v", want, err)
		}
	}

	refuses(r.loadWith("", "pdf: {logo: missing.png, seal: {}}"), "missing.png")
	refuses(r.loadWith("", `pdf: {seal: {text: "By {signer}"}}`), "{signer}")
	refuses(r.loadWith("api: {cert_file: root.pem, key_file: leaf.pem}", ""), "api.cert_file")
	refuses(r.loadWith("", "level: B-LT"), "cannot reach level B-LT") // the responders' addresses are private
	schedule := "schedules: {nightly: {cron: '@daily', operation: sign, source: 'file://%s/unmounted/in/', to: 'file://%[1]s/docs/out/'}}"
	refuses(r.loadWith(fmt.Sprintf(schedule, r.dir), ""), "schedule nightly: its source")

	moved := r.loadWith("", "")
	moved.Audit.Location = "file://" + t.TempDir() + "/"
	refuses(moved, "has 0 entries, but Redis remembers")

	r.pki.Replace("/root/ocsp", testtsa.Down)
	r.pki.Replace("/root/crl", testtsa.Down)
	refuses(r.loadWith(r.allowPKI(), "level: B-LT"), "timestamps[0]: its timestamps cannot reach level B-LT")
	r.pki.Replace("/root/ocsp", nil)

	// The old config is still in force, and no trial has reached the log.
	if result := r.succeed(r.job("second.json", formats.JWS, []byte("{}"))); result.Level != "B-B" || len(r.successes()) != 2 {
		t.Errorf("level %s, with %d successes in the log", result.Level, len(r.successes()))
	}

	good := r.loadWith(r.allowPKI()+fmt.Sprintf("staging: file://%s/docs/", r.dir), `level: B-LTA, pdf: {field: Approval, seal: {page: 3}}`)
	failures, warnings := r.check(good)
	if failures != "" || !strings.Contains(warnings, "set staging_expiry") {
		t.Errorf("failures: %s\nwarnings: %s", failures, warnings)
	}
	must.Succeed(t, r.Reload(t.Context(), good))

	anchored := r.loadWith(r.allowPKI(), `pdf: {seal: {anchor: "[sign here]", x: -10, fallback: {page: 2}}}`)
	must.Succeed(t, r.Reload(t.Context(), anchored))

	// An outage of an authority that is in use already does not block a change.
	r.pki.Replace("/tsa", testtsa.Down)
	must.Succeed(t, r.Reload(t.Context(), r.loadWith(r.allowPKI(), "level: B-T")))
}

func TestCheckNamesAFolderAndAnEnvironmentThatLooksLikeProduction(t *testing.T) {
	r := startRig(t)
	must.Succeed(t, os.WriteFile(filepath.Join(r.dir, "trust.yaml"), []byte("version: 1\nallow_any: true\n"), 0o600))
	for environment, want := range map[string]string{"production": "refused", "Production": "warned", "prod-eu": "warned", "staging": "ok"} {
		got := ""
		Check(t.Context(), r.loadWith("environment: "+environment, ""), false, func(f Finding) {
			switch {
			case strings.HasSuffix(f.Detail, "create-only writes") && f.Subject != "folder":
				t.Errorf("a log in a folder is reported under %q", f.Subject)
			case f.Err != nil && strings.Contains(f.Err.Error(), "allows any signer"):
				got = "refused"
			case f.Subject == "trust.default" && f.Warning != "":
				got = "warned"
			case f.Subject == "trust.default":
				got = "ok"
			}
		})
		if got != want {
			t.Errorf("allow_any in environment %s: %q, want %q", environment, got, want)
		}
	}
}

func TestCheckWarnsOfAMissingFolder(t *testing.T) {
	r := startRig(t)
	cfg := r.loadWith("", "")
	cfg.Folders = append(cfg.Folders, filepath.Join(r.dir, "unmounted"))
	failures, warnings := r.check(cfg)
	if failures != "" || strings.Count(warnings, "folders: ") != 1 || !strings.Contains(warnings, "unmounted") {
		t.Errorf("failures: %s\nwarnings: %s", failures, warnings)
	}
}
