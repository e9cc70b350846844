// Package console holds the operator's console: HTML, CSS and JavaScript modules that a browser
// runs as they are.
//
// Start with [Route], and in the browser with static/main.js. The files hold no secret, and learn
// all that they show from the API.
package console

import (
	"embed"
	"net/http"
)

//go:embed static
var files embed.FS

// Route serves the console at the root of a mux.
func Route(mux *http.ServeMux) {
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, files, "static/index.html") })
	mux.Handle("GET /static/{file}", http.FileServerFS(files))
}
