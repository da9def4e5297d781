// Package closedloop measures forwarding, for the benchmarks and for `rplfwd bench`.
//
// A sender on the same machine costs more than the router, and would hide it. So the
// loop is closed: 128 frames circle on one core between the device under test and a
// reflector, an XDP program that checks each frame, restores it and sends it in again.
// The reflector counts the laps and stops at a limit, so every round ends by itself.
// All of it happens in namespaces of its own.
package closedloop

//go:generate go tool bpf2go -cc clang-16 -strip llvm-strip-16 -target bpfel xdp xdp/loop.c -- -mcpu=v3 -mllvm -disable-block-placement -Wall -Wextra -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu
