package faults

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/testkit/testkms"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

// secrets adds the other kinds of secret to those that every scenario is searched for. It has each
// used and each refused, since errors are where they would show.
func secrets(r *rig) {
	refusing := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if request.URL.Path == "/hangs-up" {
			panic(http.ErrAbortHandler)
		}
		http.Error(w, fmt.Sprint(request.URL, request.Header), http.StatusUnauthorized)
	}))
	defer refusing.Close()
	_, urlKey := r.secret("url")
	urls := []string{refusing.URL + "/?key=" + urlKey, refusing.URL + "/hangs-up?key=" + urlKey}
	tsaSource, tsaPassword := r.secret("tsa")
	hookSource, hookSecret := r.secret("webhook")
	r.write("webhook.secret", base64.StdEncoding.EncodeToString([]byte(hookSecret)))
	for _, text := range []string{"signmill:" + tsaPassword, hookSecret} {
		r.secrets = append(r.secrets, base64.StdEncoding.EncodeToString([]byte(text)))
	}
	notBase64, _ := r.secret("not-base64")
	r.config.AllowHosts = []string{strings.TrimPrefix(refusing.URL, "http://")}
	r.config.Timestamps = []config.TimestampAuthority{{URL: urls[0], Username: "signmill", Password: tsaSource}, {URL: urls[1], Username: "signmill", Password: tsaSource}}

	pdfSource, pdfPassword := r.secret("pdf")
	locked, err := exec.Command("qpdf", "--encrypt", pdfPassword, pdfPassword, "256", "--", r.write("a.pdf", string(sample.Invoice{}.PDF())), "-").Output()
	r.ok(err)
	r.put("in/locked.pdf", locked)
	r.config.Profiles[config.Default].PDFPassword, r.config.Profiles["wrong"] = pdfSource, profile("main")
	r.config.Profiles["wrong"].PDFPassword, _ = r.secret("wrong-pdf")

	_, token := r.secret("token")
	_, wrongToken := r.secret("wrong-token")
	r.config.Worker.Metrics = "127.0.0.1:" + r.freePort()
	r.config.API = config.API{
		Listen: "127.0.0.1:" + r.freePort(), Metrics: "127.0.0.1:" + r.freePort(),
		Tokens: map[string]*config.APIToken{"test": {SHA256: config.TokenDigest(token), Scopes: config.Scopes()}},
		Webhooks: map[string]*config.Webhook{
			"refuses": {URL: urls[0], Secret: hookSource}, "hangs-up": {URL: urls[1], Secret: hookSource}, "not-base64": {URL: urls[0], Secret: notBase64},
		},
	}
	r.start()
	_, err = r.serve("api", testrig.Program(r, "api"))
	r.ok(err)

	stamped, opened, shut := r.job("a.pdf", "stamped"), r.job("locked.pdf", "opened"), r.job("locked.pdf", "shut")
	stamped.Level, shut.Profile = string(formats.BT), "wrong"
	r.expect(stamped.ID(), fault.Cancelled)
	r.expect(shut.ID(), fault.PasswordRequired)
	r.run(append(r.mixed(10), opened, shut)...)
	wait := r.submit(stamped)
	r.awaitWaiting(stamped, fault.TSAUnavailable, "refused the credentials", "EOF")

	api := "http://" + r.config.API.Listen + "/v1/"
	keep := func(answer string) { r.write(rand.Text()+".log", answer) }
	for name := range r.config.API.Webhooks {
		job := fmt.Sprintf(`{"operation":"sign","source":%q,"to":%q,"name":%q,"webhook":%q}`, opened.Source, opened.To, opened.Name, name)
		keep(r.call(api+"jobs", job, token, http.StatusAccepted))
		r.await("the webhook to fail", func() bool { return len(r.logged(`"endpoint":"`+name)) > 0 })
	}
	for _, path := range []string{"jobs/" + stamped.ID(), "jobs/" + shut.ID(), "overview", "failures", "workers", "log"} {
		keep(r.call(api+path, "", token, http.StatusOK))
		keep(r.call(api+path, "", wrongToken, http.StatusUnauthorized))
	}
	keep(r.call("http://"+r.config.Worker.Metrics+"/metrics", "", token, http.StatusOK))
	keep(r.call("http://"+r.config.API.Metrics+"/metrics", "", token, http.StatusOK))
	r.ok(r.client().Cancel(r.ctx, stamped.ID()))
	wait()
	r.await("the cancellation's entry", func() bool {
		result, _ := r.client().Get(r.ctx, stamped.ID())
		r.note(result)
		return result.AuditIndex != nil
	})

	r.config.Redis.Password, _ = r.secret("wrong-redis")
	r.config.Tokens["main"].PIN, _ = r.secret("wrong-pin")
	_, wrongS3 := r.secret("wrong-s3")
	r.env = append(r.env, "AWS_SECRET_ACCESS_KEY="+wrongS3)
	if r.report(r.worker, "check") == nil {
		r.Error("worker check found nothing wrong")
	}
	for _, refusal := range []string{"WRONGPASS", "refused the PIN", "check the S3 credentials"} {
		if len(r.logged(refusal)) == 0 {
			r.Errorf("worker check did not say %q", refusal)
		}
	}
}

// serviceSecrets is [secrets] for key services. Each signs, and then fails with an answer that
// repeats the request.
func serviceSecrets(r *rig) {
	csc := testkms.NewCSC(r.dir, testkms.CSCOptions{Version: 2, SCAL: 2, Multisign: 5, OTP: true})
	services := map[string]testkms.Fake{
		"azure": testkms.NewAzure(r.dir), "google": testkms.NewGoogle(r.dir), "csc2": csc,
		"csc1": testkms.NewCSC(r.dir, testkms.CSCOptions{Version: 1, SCAL: 1, Multisign: 5, Extends: true}),
	}
	for name, service := range services {
		r.addService(name, service)
	}
	r.start()
	var waits []func()
	for name, service := range services {
		r.run(r.jobsFor(name, 1)...)
		service.Control().FailWith(http.StatusServiceUnavailable)
		job := r.jobsFor(name, 1)[0]
		waits = append(waits, r.submit(job))
		r.awaitWaiting(job, fault.TokenUnavailable, "failed on")
	}
	r.addEchoingServices()
	if r.report(r.worker, "check") == nil {
		r.Error("worker check found nothing wrong")
	}
	for _, refusal := range []string{"AWS KMS does not allow", "Vault does not allow", "Vault refused the secret_id"} {
		if len(r.logged(refusal)) == 0 {
			r.Errorf("worker check did not say %q", refusal)
		}
	}
	for _, service := range services {
		service.Control().FailWith(0)
	}
	for _, wait := range waits {
		wait()
	}

	pinFile := csc.Token().PIN.File
	pin, err := os.ReadFile(pinFile)
	r.ok(err)
	_, wrong := r.secret("wrong-csc-pin")
	r.ok(os.WriteFile(pinFile, []byte(wrong), 0o600))
	job := r.jobsFor("csc2", 1)[0]
	wait := r.submit(job)
	r.awaitWaiting(job, fault.WrongPIN)
	r.ok(os.WriteFile(pinFile, pin, 0o600))
	wait()
	if n := csc.Calls("wrong PIN"); n != 1 {
		r.Errorf("the wrong PIN was sent %d times", n)
	}
	for _, service := range services {
		r.secrets = append(r.secrets, service.Control().Secrets()...)
	}
}

// addEchoingServices adds an AWS KMS and a Vault that refuse every request, and quote it.
func (r *rig) addEchoingServices() {
	echo := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		body, _ := io.ReadAll(request.Body)
		quote := request.Header.Get("X-Amz-Security-Token") + request.Header.Get("X-Vault-Token") + string(body)
		status := http.StatusForbidden
		if strings.HasSuffix(request.URL.Path, "/login") {
			status = http.StatusBadRequest
		}
		w.WriteHeader(status)
		_ = json.NewEncoder(w).Encode(map[string]string{"message": quote}) // the client may have gone
	}))
	r.Cleanup(echo.Close)
	vaultToken, _ := r.secret("vault-token")
	secretID, _ := r.secret("vault-secret-id")
	_, awsKey := r.secret("aws-key")
	_, awsSession := r.secret("aws-session")
	credentials := fmt.Sprintf("[kms]\naws_access_key_id = test\naws_secret_access_key = %s\naws_session_token = %s\n", awsKey, awsSession)
	r.env = append(r.env, "AWS_SHARED_CREDENTIALS_FILE="+r.write("aws.secret", credentials))
	for name, token := range map[string]*config.Token{
		"aws":     {Provider: "awskms", Region: "eu-west-1", Auth: config.ServiceAuth{Profile: "kms"}},
		"vault":   {Provider: "vault", Auth: config.ServiceAuth{Token: vaultToken}},
		"approle": {Provider: "vault", Auth: config.ServiceAuth{RoleID: "signmill", SecretID: secretID}},
	} {
		token.Endpoint = echo.URL
		r.config.Tokens[name] = token
		r.config.Profiles[name] = profile(name)
		r.config.Profiles[name].Keys[0].URI = map[string]string{"awskms": "awskms:///alias/seal", "vault": "hashivault://seal"}[token.Provider]
	}
}

// call posts a JSON body, or with none gets the URL.
func (r *rig) call(url, body, bearer string, status int) string {
	r.Helper()
	request, err := http.NewRequestWithContext(r.ctx, http.MethodGet, url, strings.NewReader(body))
	r.ok(err)
	if body != "" {
		request.Method = http.MethodPost
	}
	request.Header = http.Header{"Authorization": {"Bearer " + bearer}, "Content-Type": {"application/json"}}
	response, err := http.DefaultClient.Do(request)
	r.ok(err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	r.ok(err)
	if response.StatusCode != status {
		r.Fatalf("%s answered %s: %s", url, response.Status, answer)
	}
	return string(answer)
}
