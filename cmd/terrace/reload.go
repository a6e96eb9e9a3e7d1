package main

import (
	"errors"
	"os"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/node"
)

// reloadPatience is how long a SIGHUP may go without an answer in the log.
const reloadPatience = 10 * time.Second

// reloadOn runs one reload at a time. A read that hangs cannot be called back, so
// that reload is reported and left to finish, and those behind it fail.
func reloadOn(hangups <-chan os.Signal, patience time.Duration, log *zap.Logger, reload func() error) {
	busy := make(chan struct{}, 1)
	for range hangups {
		select {
		case busy <- struct{}{}:
		case <-time.After(patience):
			log.Error("reload failed", zap.Error(errors.New("an earlier reload is still waiting for a file")))
			continue
		}
		go func() {
			stuck := time.AfterFunc(patience, func() {
				log.Error("reload is stuck", zap.String("cause", "the config, a secret, a certificate or the access log does not answer"))
			})
			err := reload()
			stuck.Stop()
			<-busy
			if err != nil {
				log.Error("reload failed", zap.Error(err))
			}
		}()
	}
}

func reload(running *node.Node, sources config.Sources) error {
	cfg, err := config.Load(sources)
	if err != nil {
		return err
	}
	if err := requireSecrets(cfg); err != nil {
		return err
	}
	return running.Reload(cfg)
}
