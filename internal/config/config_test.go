package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

func load(t *testing.T, text string) (*Config, error) {
	path := filepath.Join(t.TempDir(), "signmill.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func TestFrozenConfigOpens(t *testing.T) {
	c, err := Load("testdata/v1.yaml")
	if err != nil {
		t.Fatal(err)
	}
	dir, _ := filepath.Abs("testdata")
	keys := c.Profiles["default"].Keys
	for got, want := range map[string]string{
		c.Tokens["hsm"].PIN.File: dir + "/secrets/pin", c.Trust["default"]: dir + "/trust.yaml", c.Timestamps[0].Roots: dir + "/tsa.pem",
		keys[0].Certificate: dir + "/seal.pem", keys[1].Certificate: "pkcs11:object=next", c.Tokens["hsm"].Module: "/opt/hsm/p11.so",
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestBadValuesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"algorithms: [none]":                    `algorithms lists "none"`,
		"redis: {url: 'http://u:sesame@h'}":     "redis.url must look like",
		"redis: {password: sesame}":             "redis.password must be the secret's source",
		"staging: /tmp":                         "staging must look like s3://",
		"tokens: {t: }":                         "tokens.t is empty",
		"tokens: {t: {module: m, uri: t}}":      "tokens.t.uri",
		"profiles: {p: {level: B-T}}":           "profiles.p.level is B-T, which needs an authority",
		"profiles: {p: {formats: [pdf]}}":       `profiles.p.formats lists "pdf"`,
		"profiles: {p: {environment: staging}}": "profiles.p.environment",
		"tenants: {a/b: {}}":                    "tenants.a/b must be named",
		"worker: {drain: soon}":                 "worker.drain must be a duration",
		"schedules: {s: {cron: '0 0 30 2 *'}}":  "schedules.s.cron names a day that never comes",
		"schedules: {s: {zone: Mars}}":          "schedules.s.zone",
	} {
		_, err := load(t, text)
		if fault.CodeOf(err) != fault.InvalidConfig || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "sesame") {
			t.Errorf("%s: got %v", text, err)
		}
	}
	if _, err := load(t, "version: 2\nnovelty: 1"); fault.CodeOf(err) != fault.NewerFormat {
		t.Errorf("got %v", err)
	}
}

func TestAProblemNamesItsLine(t *testing.T) {
	_, err := load(t, "version: 1\nprofiles:\n  p:\n    keys:\n      - {token: none, uri: 'pkcs11:'}\n    level: B-X\n  q:\n    level: B-B\n")
	for _, want := range []string{"line 5: profiles.p.keys[0].token", "line 6: profiles.p.level", "line 7: profiles.q.keys must list"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestMistakesLoadButAreNamed(t *testing.T) {
	const (
		profile  = "tokens: {t: {module: m, uri: 'pkcs11:'}}\nprofiles:\n  default:\n    keys: [{token: t, uri: 'pkcs11:object=k'}]\n"
		schedule = profile + "schedules: {s: {cron: '@daily', operation: sign, source: 's3://bkt/in', to: 's3://bkt/"
	)
	for text, want := range map[string]string{
		profile + "    pdf:\n      seal:\n":                         "line 6: profiles.default.pdf.seal has no value",
		profile + "    pdf:\n      seal: {}\n":                      "",
		schedule + "{date}/{month}/'}}":                             "line 5: schedules.s.to has the unknown placeholder {month}",
		schedule + "{date}/'}}":                                     "",
		"staging: s3://bkt/log/up\naudit: {location: s3://bkt/log}": "line 1: staging is inside audit.location",
		"staging: s3://bkt/logs\naudit: {location: s3://bkt/log}":   "",
		"api: {listen: '8080'}":                                     "api.listen must look like",
		"api: {listen: 'localhost:80800'}":                          "api.listen must look like",
		"worker: {metrics: 'http://localhost:9464'}":                "worker.metrics must look like",
		"api: {listen: '[::1]:0'}":                                  "",
	} {
		c, err := load(t, text)
		if err != nil {
			t.Fatal(err)
		}
		err = c.Mistakes()
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func TestAFractionForAWholeNumberIsAMistake(t *testing.T) {
	const (
		token   = "module: m, uri: 'pkcs11:'"
		profile = "tokens: {t: {" + token + "}}\nprofiles:\n  p:\n    keys: [{token: t, uri: 'pkcs11:object=k'}]\n"
	)
	for _, x := range []struct{ text, want string }{
		{"tokens: {t: {" + token + ", sessions: 8.5}}", "line 1: tokens.t.sessions must be a whole number, and is read as 8"},
		{"tokens: {t: {" + token + ", user_type: 1.5}}", "tokens.t.user_type must be a whole number, and is read as 1"},
		{"tokens: {t: {<<: &usual {" + token + ", sessions: 2.5}}}", "tokens.t.sessions must be a whole number"},
		{"tenants: {a: {rate: &n 0.5, quota: *n}}", "tenants.a.quota must be a whole number, and is read as 0"},
		{"version: 1\nworker: {memory_mib: 100.25}", "line 2: worker.memory_mib must be a whole number"},
		{profile + "    pdf: {seal: {page: 1.5}}", "line 5: profiles.p.pdf.seal.page must be a whole number"},

		{"tokens: {t: {" + token + ", sessions: 8.0, rate: 0.5}}", ""},
		{"tokens: {t: {sessions: 2, <<: {" + token + ", sessions: 2.5}}}", ""},
		{"tenants: {a: {quota: 1e3}}", ""},
		{"environment: 1.5", ""},
	} {
		c, err := load(t, x.text)
		if err != nil {
			t.Fatal(err)
		}
		err = c.Mistakes()
		if (err == nil) != (x.want == "") || err != nil && !strings.Contains(err.Error(), x.want) {
			t.Errorf("%s: got %v", x.text, err)
		}
	}
	if err := new(Token).Set("sessions", "8.5"); fault.CodeOf(err) != fault.InvalidRequest {
		t.Errorf("--set sessions=8.5: got %v", err)
	}
	if err := new(Token).Set("rate", "8.5"); err != nil {
		t.Errorf("--set rate=8.5: got %v", err)
	}
}

func TestTenantsStayInTheirPrefixes(t *testing.T) {
	c, err := load(t, "staging: s3://bkt/stage\naudit: {location: s3://log}\ntenants: {a: {sources: [s3://bkt/in], destinations: [s3://bkt/out/]}, all: {destinations: [s3://bkt, s3://log]}}")
	if err != nil {
		t.Fatal(err)
	}
	for _, x := range []struct {
		tenant, url string
		read, write bool
	}{
		{"a", "s3://bkt/in/x", true, false},
		{"a", "s3://bkt/out/x", true, true},
		{"a", "s3://bkt/inner/x", false, false},
		{"a", "s3://bkt/out/../x", false, false},
		{"a", "s3://bkt/stage/tenants/a/x", true, true},
		{"a", "s3://bkt/stage/tenants/ab/x", false, false},
		{"all", "s3://bkt/stage/tenants/a/x", false, false},
		{"all", "s3://log/x", false, false},
		{"", "s3://log/x", true, false},
		{"", "s3://bkt/", true, true},
		{"nobody", "s3://bkt/in/x", false, false},
	} {
		ref, _ := store.ParseRef(x.url)
		if read, write := c.MayRead(x.tenant, ref) == nil, c.MayWrite(x.tenant, ref) == nil; read != x.read || write != x.write {
			t.Errorf("%+v: got %v, %v", x, read, write)
		}
	}
}

func TestEachNightHasOneTickWhenClocksChange(t *testing.T) {
	c, err := Load("testdata/v1.yaml")
	if err != nil {
		t.Fatal(err)
	}
	days := map[string]int{}
	for tick := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC); ; {
		tick = c.Schedules["nightly"].Next(tick)
		if tick.Year() > 2026 {
			break
		}
		days[tick.Format(time.DateOnly)]++
	}
	if len(days) != 365 || days["2026-03-29"] != 1 || days["2026-10-25"] != 1 {
		t.Errorf("%d days; %d ticks in spring and %d in autumn", len(days), days["2026-03-29"], days["2026-10-25"])
	}
}
