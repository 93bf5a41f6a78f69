package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
)

// Client talks to the gateway at a socket.
type Client struct{ Socket string }

// Status returns the gateway's counts.
func (c Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, statusRoute)
}

// Tunnels returns those that are up.
func (c Client) Tunnels(ctx context.Context) ([]Tunnel, error) {
	return call[[]Tunnel](ctx, c, http.MethodGet, tunnelsRoute)
}

// Disconnect ends a subscriber's tunnels to an APN, or with no APN all of them.
func (c Client) Disconnect(ctx context.Context, imsi, apn string) (Disconnected, error) {
	return call[Disconnected](ctx, c, http.MethodDelete, tunnelsRoute+"?"+url.Values{"imsi": {imsi}, "apn": {apn}}.Encode())
}

func call[T any](ctx context.Context, c Client, method, route string) (answer T, _ error) {
	conn, err := dialUnix(c.Socket)
	switch {
	case errors.Is(err, os.ErrPermission):
		return answer, fmt.Errorf("%s is open only to the user that the gateway runs as", c.Socket)
	case err != nil:
		return answer, fmt.Errorf("nothing answers at %s; is `epdg run` or `epdg aaa` running with this configuration?", c.Socket)
	}
	defer conn.Close()
	client := http.Client{Timeout: clientTimeout, Transport: &http.Transport{
		DialContext: func(context.Context, string, string) (net.Conn, error) { return conn, nil },
	}}
	request, err := http.NewRequestWithContext(ctx, method, "http://epdg"+route, nil)
	if err != nil {
		return answer, err
	}
	response, err := client.Do(request)
	if err != nil {
		return answer, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(response.Body, 1024))
		return answer, fmt.Errorf("the gateway answered %s: %s", response.Status, bytes.TrimSpace(text))
	}
	err = json.NewDecoder(response.Body).Decode(&answer)
	return answer, err
}
