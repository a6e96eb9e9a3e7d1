package admin

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/purge"
	"github.com/terrace-cache/terrace/internal/status"
)

func metricsHandler(node Node, purges *purge.Service, log *zap.Logger) http.Handler {
	c := &collector{node: node, purges: purges}
	for _, m := range metrics {
		c.descriptions = append(c.descriptions, prometheus.NewDesc("terrace_"+m.name, m.help, m.labels, nil))
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(c, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorLog: zap.NewStdLog(log), ErrorHandling: promhttp.ContinueOnError})
}

// snapshot is what one scrape reads. Requests touch only the node's own counters, never Prometheus's.
type snapshot struct {
	status.Node
	purges map[purge.Tally]uint64
}

// emit reports one series of a metric.
type emit func(value float64, labels ...string)

// series says where a metric's values come from.
type series struct {
	labels []string
	read   func(*snapshot, emit)
}

type metric struct {
	name, help string
	kind       prometheus.ValueType
	series
}

func counter(name, help string, s series) metric {
	return metric{name, help, prometheus.CounterValue, s}
}
func gauge(name, help string, s series) metric { return metric{name, help, prometheus.GaugeValue, s} }

type number interface{ int64 | uint64 | float64 }

func one[N number](get func(*snapshot) N) series {
	return series{read: func(s *snapshot, emit emit) { emit(float64(get(s))) }}
}

func by(label string, get func(*snapshot) map[string]uint64) series {
	return series{[]string{label}, func(s *snapshot, emit emit) {
		for key, value := range get(s) {
			emit(float64(value), key)
		}
	}}
}

func perTier[N number](get func(status.Tier) N) series {
	return series{[]string{"tier"}, func(s *snapshot, emit emit) {
		for _, tier := range s.Tiers {
			emit(float64(get(tier)), tier.Name)
		}
	}}
}

func perOrigin[N number](get func(status.Origin) N) series {
	return series{[]string{"site", "origin"}, func(s *snapshot, emit emit) {
		for _, origin := range s.Origins {
			emit(float64(get(origin)), origin.Site, origin.URL)
		}
	}}
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// collector has a description for each of metrics, in order.
type collector struct {
	node         Node
	purges       *purge.Service
	descriptions []*prometheus.Desc
}

func (c *collector) Describe(out chan<- *prometheus.Desc) {
	for _, description := range c.descriptions {
		out <- description
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	s := &snapshot{c.node.Status(), c.purges.Counts()}
	for i, m := range metrics {
		m.read(s, func(value float64, labels ...string) {
			sample, err := prometheus.NewConstMetric(c.descriptions[i], m.kind, value, labels...)
			if err != nil {
				sample = prometheus.NewInvalidMetric(c.descriptions[i], err)
			}
			out <- sample
		})
	}
}
