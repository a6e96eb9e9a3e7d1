// Package soak runs three nodes, two Memcached servers and a flaky origin under
// mixed load, purges and faults, and checks every answer.
//
//	make soak                  # ten minutes, with a new seed
//	make soak SOAK=2m SEED=7   # TERRACE_SOAK and TERRACE_SEED
//	go test ./e2e/soak         # 25 seconds, with seed 1
//
// The seed fixes the site, the nodes' settings, and the choices of each client,
// purger and fault. It cannot fix how they interleave.
//
// The origin numbers the requests that it gets, and labels each response with
// that number and with what it is: page, language, user and version. The body
// follows from the label, and repeats it every 4 KiB. A purge notes the latest
// number before it is sent, so a response with no higher one was fetched before it.
//
// A run fails if:
//
//   - a body, or any part of one, is not what its label and the request call for;
//   - a client gets another's page or cookie;
//   - a node serves what was fetched before a purge that it confirmed, that it
//     missed while it was down, or that it has had 5 s to get from a peer;
//   - it serves as fresh what a soft purge matched, or what a POST through it changed;
//   - memory climbs on the node that is never restarted, or any node is left with
//     more goroutines or descriptors, or a broken tier, once all is quiet;
//   - too many requests fail, or too little happened to tell.
package soak
