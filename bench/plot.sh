#!/usr/bin/env bash
# Draws docs/performance.svg from the output of `make bench`. Needs gnuplot.
#
#	make bench | tee bench.txt && bench/plot.sh bench.txt
set -euo pipefail
results=${1:?usage: plot.sh RESULTS}

# series BENCHMARK FORM prints each of its sizes, and the ratio to bare XDP there.
series() {
	awk -v benchmark="Benchmark$1" -v form="$2" '{
		split($1, name, "[/-]")
		for (i = 2; i <= NF; i++)
			if ($i == "x-bare" && name[1] == benchmark && name[4] == form) print name[3], $(i - 1)
	}' "$results"
	echo e
}

panel() {
	echo "set xlabel '$2'"
	echo "plot '-' title 'plain' with linespoints pt 7, '-' title '6LoRH' with linespoints pt 5"
	series "$1" plain
	series "$1" 6lorh
}

{
	echo "set terminal svg size 840,320 font 'sans,12' background 'white'"
	echo "set multiplot layout 1,2; set logscale x 2; set yrange [0:0.8]; set grid"
	echo "set ylabel 'Root down, as a share of bare XDP'"
	panel Depth "Hops (beyond 16, by the Go loop)"
	echo "unset ylabel; set xtics ('1k' 1024, '16k' 16384, '128k' 131072, '1M' 1048576)"
	panel Leaves "Leaves"
} | gnuplot >"$(dirname "$0")/../docs/performance.svg"
