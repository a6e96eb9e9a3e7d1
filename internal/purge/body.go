package purge

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
)

// maxBody bounds the JSON of one purge.
const maxBody = 4 << 20

var (
	errBodyTooLarge = fmt.Errorf("the body is larger than %d MiB; split the purge", maxBody>>20)
	errNoBody       = errors.New("the body is empty; it must be a JSON object")
)

// decode reads the body as one JSON object, which may have only the fields of the struct.
func decode[T any](r *request) (body T, err error) {
	var data []byte
	if r.Length > maxBody {
		return body, errBodyTooLarge
	}
	if r.Body != nil {
		if data, err = io.ReadAll(io.LimitReader(r.Body, maxBody+1)); err != nil {
			return body, fmt.Errorf("reading the body: %w", err)
		}
	}
	if len(data) > maxBody {
		return body, errBodyTooLarge
	}
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(data, []byte("\uFEFF"))))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&body); err != nil {
		return body, explainJSON(err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return body, errors.New("the body has more after its JSON object")
	}
	return body, nil
}

func explainJSON(err error) error {
	if errors.Is(err, io.EOF) {
		return errNoBody
	}
	mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err)
	if !ok {
		return fmt.Errorf("the body is not the JSON of a purge: %s", shorten(strings.TrimPrefix(err.Error(), "json: ")))
	}
	if mismatch.Field == "" {
		return errors.New("the body must be a JSON object")
	}
	wanted := map[reflect.Kind]string{reflect.Slice: "a list", reflect.Bool: "true or false", reflect.String: "a string"}
	if want, ok := wanted[mismatch.Type.Kind()]; ok {
		return fmt.Errorf("%q has a JSON %s where %s belongs", mismatch.Field, mismatch.Value, want)
	}
	return fmt.Errorf("%q cannot hold a JSON %s", mismatch.Field, mismatch.Value)
}

// each adds the items of a JSON list, up to the first that is wrong.
func each(items []string, add func(string) error) error {
	for _, item := range items {
		if strings.TrimSpace(item) == "" {
			return errors.New("a list has an empty item")
		}
		if err := add(item); err != nil {
			return err
		}
	}
	return nil
}
