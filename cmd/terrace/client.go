package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/terrace-cache/terrace/internal/config"
)

// maxReply bounds what is read from an address that may not be a node at all.
const maxReply = 64 << 20

// adminClient calls a running node's admin API.
type adminClient struct {
	url, token, file string
	timeout          time.Duration
	asJSON           bool
}

func addAdminFlags(cmd *cobra.Command) *adminClient {
	c := &adminClient{}
	flags := cmd.Flags()
	flags.StringVar(&c.url, "admin", "", "the node's admin `URL` (default: admin.listen, or http://127.0.0.1:8081)")
	flags.StringVar(&c.token, "token", "", "the admin `token`, env:NAME or file:PATH (default: admin.token or $TERRACE_ADMIN_TOKEN)")
	flags.StringVarP(&c.file, "config", "c", "", "the node's config `file`, for admin.listen and admin.token (default $TERRACE_CONFIG)")
	flags.DurationVar(&c.timeout, "timeout", 30*time.Second, "how long to wait for the node")
	return c
}

func (c *adminClient) addJSONFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&c.asJSON, "json", false, "print the node's reply as JSON")
}

// locate finds the node and its token as the node itself does, so that in its container no flag is needed.
func (c *adminClient) locate() (base string, token config.Secret, err error) {
	sources := config.Sources{File: c.file, Environ: os.Environ()}
	if c.token != "" {
		sources.Flags = []config.Flag{{Name: "--token", Key: "admin.token", Value: c.token}}
	}
	admin, err := config.LoadAdmin(sources)
	if err != nil {
		return "", "", err
	}
	base = cmp.Or(c.url, admin.Listen)
	if !strings.Contains(base, "://") {
		base = "http://" + dialable(base)
	}
	if u, err := url.Parse(base); err != nil || u.Host == "" || u.User != nil || u.Scheme != "http" && u.Scheme != "https" {
		return "", "", errors.New("--admin takes a URL such as http://127.0.0.1:8081")
	}
	return strings.TrimRight(base, "/"), admin.Token, nil
}

// send posts request as JSON, or makes a GET if it is nil. Any answer but 200 is an error.
func (c *adminClient) send(path string, request any) (reply []byte, err error) {
	base, token, err := c.locate()
	if err != nil {
		return nil, usageError(err)
	}
	method, body := http.MethodGet, []byte(nil)
	if request != nil {
		method = http.MethodPost
		if body, err = json.Marshal(request); err != nil {
			return nil, err
		}
	}
	r, err := http.NewRequest(method, base+path, bytes.NewReader(body))
	if err != nil {
		return nil, usageError(err)
	}
	if request != nil {
		r.Header.Set("Content-Type", "application/json")
	}
	if token != "" {
		r.Header.Set("Authorization", "Bearer "+string(token))
	}
	// Neither HTTP_PROXY nor a redirect may lead the token elsewhere.
	client := http.Client{
		Transport: &http.Transport{}, Timeout: c.timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(r)
	if err != nil {
		return nil, fmt.Errorf("no answer from %s: %w\nis Terrace running? --admin names its admin address", base, errors.Unwrap(err))
	}
	defer response.Body.Close()
	if response.Header.Get("Cache-Status") != "" {
		return nil, usageError(fmt.Errorf("%s is the address for clients; --admin takes the one in admin.listen", base))
	}
	if reply, err = io.ReadAll(io.LimitReader(response.Body, maxReply)); err != nil {
		return nil, fmt.Errorf("the reply from %s broke off: %w", base, err)
	}
	return reply, refusal(response, reply)
}

func refusal(response *http.Response, reply []byte) error {
	if response.StatusCode == http.StatusOK {
		return nil
	}
	var explained struct{ Error string }
	if json.Unmarshal(reply, &explained) != nil || explained.Error == "" {
		explained.Error = string(reply[:min(len(reply), 300)])
	}
	err := fmt.Errorf("%s: %s", printable(response.Status), printable(strings.TrimSpace(explained.Error)))
	switch response.StatusCode {
	case http.StatusBadRequest:
		return usageError(err)
	case http.StatusUnauthorized:
		return fmt.Errorf("%w\ngive admin.token with --token or TERRACE_ADMIN_TOKEN", err)
	}
	return err
}

// call sends a request and prints the reply: as it came under --json, and otherwise through describe.
func call[Reply any](c *adminClient, path string, request any, describe func(io.Writer, Reply)) (reply Reply, err error) {
	body, err := c.send(path, request)
	if c.asJSON && json.Valid(body) {
		var indented bytes.Buffer
		_ = json.Indent(&indented, bytes.TrimSpace(body), "", "  ") // It is valid.
		fmt.Println(indented.String())
	}
	if err != nil {
		return reply, err
	}
	if err := json.Unmarshal(body, &reply); err != nil {
		return reply, fmt.Errorf("the reply is not from Terrace's admin API: %w", err)
	}
	if !c.asJSON {
		describe(os.Stdout, reply)
	}
	return reply, nil
}

// printable keeps text that came from a client or an origin from driving the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text)
}

func printableList(items []string) string { return printable(strings.Join(items, ", ")) }
