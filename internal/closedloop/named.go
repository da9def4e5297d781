package closedloop

// A NamedFlow is a Flow under the name that it is reported by.
type NamedFlow struct {
	Name string
	Flow
}

// InBothForms returns each flow with plain headers, and then with 6LoRH.
func InBothForms(flows ...NamedFlow) (all []NamedFlow) {
	for _, f := range flows {
		compressed := f.Flow
		compressed.Compress = true
		all = append(all, NamedFlow{f.Name + "/plain", f.Flow}, NamedFlow{f.Name + "/6lorh", compressed})
	}
	return all
}

// Unicast is every part that a node has in a leaf's traffic.
var Unicast = InBothForms(
	NamedFlow{"root-down", Flow{}},
	NamedFlow{"root-up", Flow{Up: true}},
	NamedFlow{"transit", Flow{At: Transit}},
	NamedFlow{"last-down", Flow{At: LastRouter}},
	NamedFlow{"last-up", Flow{At: LastRouter, Up: true}},
)

// MillionLeaves is the root's downward flow in a mesh of 10,000 routers.
var MillionLeaves = Flow{Leaves: 1 << 20, Routers: 10_000}
