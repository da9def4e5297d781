package bench_test

import (
	"fmt"
	"log"

	"rplfwd/internal/closedloop"
)

// A new row is a Flow. This one needs no root, since its frames stay in memory. A round
// fails unless every frame was forwarded, with the bytes that the RFCs ask for.
func Example() {
	meter, err := closedloop.Flow{Compress: true}.InMemory()
	if err != nil {
		log.Fatal(err)
	}
	defer meter.Close()
	perSecond, err := meter.Round(4096)
	fmt.Println("measured:", perSecond > 0, "fault:", err)
	// Output: measured: true fault: <nil>
}
