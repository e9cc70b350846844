package main

import (
	"bytes"
	"cmp"
	"io"
	"net"
	"net/url"
	"os"
	"time"
)

// startRelay returns an endpoint that reaches the stack's S3 server, and delays each of its answers.
// It does not limit bandwidth, and a new connection costs no extra round trip.
func (b *bench) startRelay(latency time.Duration) (endpoint string, err error) {
	server, err := url.Parse(cmp.Or(b.config.S3.Endpoint, os.Getenv("AWS_ENDPOINT_URL")))
	if err != nil {
		return "", err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	b.stops = append(b.stops, listener.Close)
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go relay(client, server.Host, latency)
		}
	}()
	return "http://" + listener.Addr().String(), nil
}

func relay(client net.Conn, address string, latency time.Duration) {
	defer client.Close()
	server, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	go func() {
		defer server.Close()
		_, _ = io.Copy(server, client) // either side may hang up
	}()
	type chunk struct {
		data []byte
		due  time.Time
	}
	chunks := make(chan chunk, 256)
	go func() {
		defer close(chunks)
		buffer := make([]byte, 128<<10)
		for {
			n, err := server.Read(buffer)
			if err != nil {
				return
			}
			chunks <- chunk{bytes.Clone(buffer[:n]), time.Now().Add(latency)}
		}
	}()
	for c := range chunks {
		time.Sleep(time.Until(c.due))
		_, _ = client.Write(c.data) // if it has hung up, the copy above ends this loop
	}
}
