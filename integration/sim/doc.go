// Package sim tests the real scheduler, loop, journal and recovery against
// simulated servers, links and clocks. A seed decides the disks, the settings
// and every fault, so a failure replays:
//
//	go test ./integration/sim -run Promises -seed 1234 -v
//	go test ./integration/sim -run Promises -seeds 100000 -v -timeout 0
package sim
