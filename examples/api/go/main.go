// This program signs a file through the API: go run . FILE OUTPUT. It needs SIGNMILL_API and
// SIGNMILL_TOKEN.
package main

import (
	"bytes"
	"context"
	"log"
	"os"
	"path/filepath"

	"github.com/signmill/signmill/client"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("name a file and its output")
	}
	if err := sign(context.Background(), os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func sign(ctx context.Context, input, output string) error {
	signmill, err := client.New("", "")
	if err != nil {
		return err
	}
	document, err := os.Open(input)
	if err != nil {
		return err
	}
	defer document.Close()
	var signed bytes.Buffer
	if _, err := signmill.Sign(ctx, &signed, filepath.Base(input), document, client.Options{}); err != nil {
		return err
	}
	return os.WriteFile(output, signed.Bytes(), 0o666)
}
