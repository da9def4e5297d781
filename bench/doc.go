// Package bench measures forwarding. It holds only benchmarks:
//
//	sudo go test -run '^$' -bench . ./bench
//
// A sender on the same machine costs more than the router, and would hide it. So the
// loop is closed: 128 frames circle on one core between the device under test and a
// reflector, an XDP program that restores each frame and sends it in again. Rates
// vary between runs, so every row is also given as a ratio to bare XDP and to Linux,
// measured in alternating rounds.
package bench

//go:generate go tool bpf2go -cc clang-16 -strip llvm-strip-16 -target bpfel -output-suffix _test xdp xdp/loop.c -- -mcpu=v3 -Wall -Wextra -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu
