package faults

import (
	"bufio"
	"bytes"
	"crypto/sha1"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
)

// reply is what the sender of a trapped request gets.
type reply int

const (
	hangUp   reply = iota
	proceed        // the server's answer
	slowDown       // S3's 503
	half           // half of S3's answer
)

// trap is a fault at the requests whose text matches. For S3 the text is the method, a space and
// the URL. For Redis it is the command's words, with a script's file name for its digest.
type trap struct {
	on     string
	times  int64  // once if zero, and until it is lifted if negative
	landed bool   // the server gets the request first
	then   func() // runs before the reply
	reply  reply

	pattern *regexp.Regexp
	sprung  atomic.Int64
}

const always = -1

type traps struct {
	lock sync.Mutex
	set  map[*trap]bool
}

func (ts *traps) lay(t *trap) *trap {
	ts.lock.Lock()
	defer ts.lock.Unlock()
	if ts.set == nil {
		ts.set = map[*trap]bool{}
	}
	if t.then == nil {
		t.then = func() {}
	}
	t.pattern, ts.set[t] = regexp.MustCompile("(?s)"+t.on), true
	return t
}

func (ts *traps) lift(t *trap) {
	ts.lock.Lock()
	defer ts.lock.Unlock()
	delete(ts.set, t)
}

func (ts *traps) spring(request string) *trap {
	ts.lock.Lock()
	defer ts.lock.Unlock()
	for t := range ts.set {
		if t.pattern.MatchString(request) {
			if t.sprung.Add(1) >= t.times && t.times != always {
				delete(ts.set, t)
			}
			return t
		}
	}
	return nil
}

func (r *rig) awaitSprung(t *trap) {
	r.Helper()
	r.await("a request like "+t.on, func() bool { return t.sprung.Load() > 0 })
}

func (r *rig) serveS3(w http.ResponseWriter, request *http.Request, server http.Handler) {
	var t *trap
	if !strings.Contains(request.URL.String(), store.ReservedPrefix) { // package s3 tests the failures of its probes
		t = r.spring(request.Method + " " + request.URL.String())
	}
	if t == nil {
		server.ServeHTTP(w, request)
		return
	}
	// Read first, so that the request outlives a sender who is killed.
	body, _ := io.ReadAll(request.Body)
	request, answer := request.WithContext(r.ctx), httptest.NewRecorder()
	request.Body = io.NopCloser(bytes.NewReader(body))
	if t.landed {
		server.ServeHTTP(answer, request)
	}
	t.then()
	switch t.reply {
	case hangUp:
		panic(http.ErrAbortHandler)
	case slowDown:
		http.Error(w, "<Error><Code>SlowDown</Code></Error>", http.StatusServiceUnavailable)
		return
	}
	if !t.landed {
		server.ServeHTTP(answer, request)
	}
	if t.reply == half {
		answer.Body.Truncate(answer.Body.Len() / 2)
	}
	maps.Copy(w.Header(), answer.Header())
	w.WriteHeader(answer.Code)
	_, _ = answer.Body.WriteTo(w)
}

// proxyRedis returns the address of a proxy. Its traps can hang up or proceed.
func (r *rig) proxyRedis(server string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	r.ok(err)
	r.Cleanup(func() { _ = listener.Close() })
	scripts := r.loadScripts()
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go r.relay(client, server, scripts)
		}
	}()
	return listener.Addr().String()
}

// loadScripts returns the queue's scripts' names by digest. Redis is given them now, so that the
// first call of each already has its effect.
func (r *rig) loadScripts() map[string]string {
	names := map[string]string{}
	for name, script := range queue.Scripts() {
		r.ok(r.rdb.ScriptLoad(r.ctx, script).Err())
		names[fmt.Sprintf("%x", sha1.Sum([]byte(script)))] = name
	}
	return names
}

func (r *rig) relay(client net.Conn, address string, scripts map[string]string) {
	defer client.Close()
	server, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	defer server.Close()
	var withhold atomic.Bool
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		for buffer := make([]byte, 16<<10); ; {
			n, err := server.Read(buffer)
			if withhold.Load() {
				return
			} else if _, _ = client.Write(buffer[:n]); err != nil {
				_ = client.Close()
				return
			}
		}
	}()
	for commands := bufio.NewReader(client); ; {
		raw, words, err := readCommand(commands)
		if err != nil {
			return
		}
		if len(words) > 1 && scripts[words[1]] != "" {
			words[1] = scripts[words[1]]
		}
		if t := r.spring(strings.Join(words, " ")); t != nil {
			if t.landed {
				withhold.Store(true)
				_, _ = server.Write(raw)
				<-answered
			}
			t.then()
			if t.reply == hangUp {
				return
			}
		}
		_, _ = server.Write(raw) // the reader notices a failure
	}
}

// readCommand reads an array of strings in Redis's protocol.
func readCommand(from *bufio.Reader) (raw []byte, words []string, err error) {
	length := func() (n int) {
		var line []byte
		line, err = from.ReadSlice('\n')
		if err == nil {
			raw = append(raw, line...)
			_, err = fmt.Sscan(string(line[1:]), &n)
		}
		return n
	}
	for n := length(); n > 0 && err == nil; n-- {
		word := make([]byte, length()+2)
		if err == nil {
			_, err = io.ReadFull(from, word)
		}
		raw, words = append(raw, word...), append(words, string(word[:len(word)-2]))
	}
	return raw, words, err
}
