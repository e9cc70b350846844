package devstack

import (
	"cmp"
	"fmt"
	"os"

	"github.com/signmill/signmill/internal/cli"
)

// variables lead a program to the stack. An empty value unsets one that would lead it elsewhere.
func (s *Stack) variables() [][2]string {
	return [][2]string{
		{"SIGNMILL_CONFIG", s.path(configFile)},
		{"SIGNMILL_API", s.apiURL()},
		{"SIGNMILL_TOKEN", s.state.APIToken},
		{"SIGNMILL_PIN_FILE", s.path(pinFile)},
		{"SOFTHSM2_CONF", os.Getenv("SOFTHSM2_CONF")},
		{"AWS_ENDPOINT_URL", s.s3.Endpoint},
		{"AWS_ACCESS_KEY_ID", s.s3.AccessKey},
		{"AWS_SECRET_ACCESS_KEY", s.s3.SecretKey},
		{"AWS_REGION", s.s3.Region},
		{"AWS_EC2_METADATA_DISABLED", "true"},
		{"AWS_ENDPOINT_URL_S3", ""},
		{"AWS_SESSION_TOKEN", ""},
	}
}

// apiURL is where the API listens, or will if it is started with the stack's config.
func (s *Stack) apiURL() string { return cmp.Or(s.API, "http://"+s.state.API) }

func (s *Stack) setEnvironment() error {
	for _, v := range s.variables() {
		os.Setenv(v[0], v[1])
		if v[1] == "" {
			os.Unsetenv(v[0])
		}
	}
	programs, err := cli.ProgramDir()
	if err != nil {
		return err
	}
	s.programs = programs
	return os.Setenv("PATH", s.programs+string(os.PathListSeparator)+os.Getenv("PATH"))
}

func (s *Stack) writeEnv() error {
	var text []byte
	for _, v := range s.variables() {
		if v[1] != "" {
			text = fmt.Appendf(text, "export %s=%s\n", v[0], cli.Quote(v[1]))
		}
	}
	return s.write(envFile, text)
}

// Describe tells a person where the stack is and what to type next.
func (s *Stack) Describe() string {
	worker := "The worker logs to " + s.path("worker.log") + "."
	if s.NoWorker {
		worker = "No worker is running; start any number with: worker run"
	}
	api := "the console; sign in with SIGNMILL_TOKEN from the file below"
	if s.NoAPI && s.API == "" {
		api = "not running; start it with: api"
	}
	return fmt.Sprintf(`Signmill's development stack is up in %s.

  Redis  %s
  S3     %s (buckets %s and %s)
  TSA    %s
  API    %s (%s)

In another terminal:

  . %s
  export PATH=%s:"$PATH"
  enqueue sign FILE-OR-FOLDER --to signed
  verify doc signed/* --trust %s
  verify log

%s
Ctrl-C stops the stack and keeps its state.
`, s.Dir, s.Redis, s.S3, documentsBucket, auditBucket, s.url(tsaPath), s.apiURL(), api,
		cli.Quote(s.path(envFile)), cli.Quote(s.programs), cli.Quote(s.path(trustFile)), worker)
}
