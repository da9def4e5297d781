package fastpath_test

import "rplfwd/internal/rig"

// A column is what one node does to the headers, in the RFC's words.
type column struct {
	at                                  station
	added, modified, removed, untouched string

	// in6LoRH replaces the column where RFC 8138 changes it.
	in6LoRH *column
}

// A useCase is one of RFC 9008's tables, on the path that its section gives.
type useCase struct {
	table   string
	config  rig.Config
	tunnels []station // where they end, from Tables 4 and 19
	columns []column
}

var (
	nonStoring       = rig.Config{}
	nonStoringTunnel = rig.Config{TunnelToRoot: true}
	nonStoringInline = rig.Config{InlineToLeaves: true}
	storing          = rig.Config{Storing: true}
	storingTunnel    = rig.Config{Storing: true, TunnelToRoot: true}
	storingInline    = rig.Config{Storing: true, InlineToLeaves: true}
)

// The last router removes an SRH-6LoRH where it would leave an RH3 consumed (RFC
// 8138 §5.2.2).
var lastInlineHops = []column{
	{at: E, modified: "RPI, RH3", in6LoRH: &column{modified: "RPI", removed: "RH3"}},
	{at: G, untouched: "RPI, RH3", in6LoRH: &column{untouched: "RPI"}},
}

var useCases = []useCase{
	{"Table5", storing, nil, []column{
		{at: F, added: "RPI"},
		{at: D, modified: "RPI"},
		{at: B, modified: "RPI"},
		{at: A, removed: "RPI"},
	}},
	{"Table6", storing, nil, []column{
		{at: A, added: "RPI"},
		{at: B, modified: "RPI"},
		{at: D, modified: "RPI"},
		{at: F, removed: "RPI"},
	}},
	{"Table7", storing, []station{E}, []column{
		{at: A, added: "IP6-IP6 (RPI)"},
		{at: B, modified: "RPI", untouched: "IP6-IP6"},
		{at: E, removed: "IP6-IP6 (RPI)"},
		{at: G},
	}},
	{"Table8", storingInline, nil, append([]column{
		{at: A, added: "RPI, RH3"},
		{at: B, modified: "RPI", untouched: "RH3"},
	}, lastInlineHops...)},
	{"Table9", storing, []station{A}, []column{
		{at: G},
		{at: E, added: "IP6-IP6 (RPI)"},
		{at: B, modified: "RPI", untouched: "IP6-IP6"},
		{at: A, removed: "IP6-IP6 (RPI)"},
	}},
	{"Table10", storing, nil, []column{
		{at: F, added: "RPI"},
		{at: D, modified: "RPI"},
		{at: B, modified: "RPI"},
		{at: A, modified: "RPI"},
		{at: X, untouched: "RPI"},
	}},
	{"Table11", storingTunnel, []station{A}, []column{
		{at: F, added: "IP6-IP6 (RPI)"},
		{at: D, modified: "RPI", untouched: "IP6-IP6"},
		{at: B, modified: "RPI", untouched: "IP6-IP6"},
		{at: A, removed: "IP6-IP6 (RPI)"},
		{at: X},
	}},
	{"Table12", storing, []station{F}, []column{
		{at: X},
		{at: A, added: "IP6-IP6 (RPI)"},
		{at: B, modified: "RPI"},
		{at: D, modified: "RPI"},
		{at: F, removed: "IP6-IP6 (RPI)"},
	}},
	{"Table13", storing, []station{A}, []column{
		{at: G},
		{at: E, added: "IP6-IP6 (RPI)"},
		{at: B, modified: "RPI"},
		{at: A, removed: "IP6-IP6 (RPI)"},
		{at: X},
	}},
	{"Table14", storing, []station{E}, []column{
		{at: X},
		{at: A, added: "IP6-IP6 (RPI)"},
		{at: B, modified: "RPI"},
		{at: E, removed: "IP6-IP6 (RPI)"},
		{at: G},
	}},
	{"Table15", storing, nil, []column{
		{at: F, added: "RPI"},
		{at: D, modified: "RPI"},
		{at: B, modified: "RPI"},
		{at: E, modified: "RPI"},
		{at: H, removed: "RPI"},
	}},
	{"Table15,root_as_common_parent", storing, nil, []column{
		{at: F, added: "RPI"},
		{at: D, modified: "RPI"},
		{at: B, modified: "RPI"},
		{at: A, modified: "RPI"},
		{at: C, modified: "RPI"},
		{at: I, removed: "RPI"},
	}},
	{"Table16", storing, []station{E}, []column{
		{at: F, added: "RPI1"},
		{at: D, modified: "RPI1"},
		{at: B, modified: "RPI1"},
		{at: A, added: "IP6-IP6 (RPI2)", untouched: "RPI1"},
		{at: B, modified: "RPI2", untouched: "RPI1"},
		{at: E, removed: "IP6-IP6 (RPI2)", untouched: "RPI1"},
		{at: G, untouched: "RPI1"},
	}},
	{"Table17", storing, []station{A, F}, []column{
		{at: G},
		{at: E, added: "IP6-IP6 (RPI1)"},
		{at: B, modified: "RPI1"},
		{at: A, added: "IP6-IP6 (RPI2)", removed: "IP6-IP6 (RPI1)"},
		{at: B, modified: "RPI2"},
		{at: D, modified: "RPI2"},
		{at: F, removed: "IP6-IP6 (RPI2)"},
	}},
	// The table has the root add RPI1, where the text says RPI2. Its path has no
	// 6LR_id, so the way back is here too.
	{"Table18", storing, []station{A, C}, []column{
		{at: G},
		{at: E, added: "IP6-IP6 (RPI1)"},
		{at: B, modified: "RPI1"},
		{at: A, added: "IP6-IP6 (RPI2)", removed: "IP6-IP6 (RPI1)"},
		{at: C, removed: "IP6-IP6 (RPI2)"},
		{at: J},
	}},
	{"Table18,back", storing, []station{A, E}, []column{
		{at: J},
		{at: C, added: "IP6-IP6 (RPI1)"},
		{at: A, added: "IP6-IP6 (RPI2)", removed: "IP6-IP6 (RPI1)"},
		{at: B, modified: "RPI2"},
		{at: E, removed: "IP6-IP6 (RPI2)"},
		{at: G},
	}},

	{"Table20", nonStoring, nil, []column{
		{at: F, added: "RPI"},
		{at: D, modified: "RPI"},
		{at: B, modified: "RPI"},
		{at: A, removed: "RPI"},
	}},
	{"Table21", nonStoring, nil, []column{
		{at: A, added: "RPI, RH3"},
		{at: B, modified: "RPI, RH3"},
		{at: D, modified: "RPI, RH3"},
		{at: F, removed: "RPI, RH3"},
	}},
	{"Table22", nonStoringInline, nil, append([]column{
		{at: A, added: "RPI, RH3"},
		{at: B, modified: "RPI, RH3"},
	}, lastInlineHops...)},
	// §9: the default, for leaves that do not tolerate the artifacts.
	{"Table22,in_a_tunnel", nonStoring, []station{E}, []column{
		{at: A, added: "IP6-IP6 (RH3, RPI)"},
		{at: B, modified: "IP6-IP6 (RH3, RPI)"},
		{at: E, removed: "IP6-IP6 (RH3, RPI)"},
		{at: G},
	}},
	{"Table23", nonStoring, []station{A}, []column{
		{at: G},
		{at: E, added: "IP6-IP6 (RPI)"},
		{at: B, modified: "RPI"},
		{at: A, removed: "IP6-IP6 (RPI)"},
	}},
	{"Table24", nonStoring, nil, []column{
		{at: F, added: "RPI"},
		{at: D, modified: "RPI"},
		{at: B, modified: "RPI"},
		{at: A, modified: "RPI"},
		{at: X, untouched: "RPI"},
	}},
	{"Table25", nonStoringTunnel, []station{A}, []column{
		{at: F, added: "IP6-IP6 (RPI)"},
		{at: D, modified: "RPI"},
		{at: B, modified: "RPI"},
		{at: A, removed: "IP6-IP6 (RPI)"},
		{at: X},
	}},
	{"Table26", nonStoring, []station{F}, []column{
		{at: X},
		{at: A, added: "IP6-IP6 (RH3, RPI)"},
		{at: B, modified: "IP6-IP6 (RH3, RPI)"},
		{at: D, modified: "IP6-IP6 (RH3, RPI)"},
		{at: F, removed: "IP6-IP6 (RH3, RPI)"},
	}},
	{"Table27", nonStoring, []station{A}, []column{
		{at: G},
		{at: E, added: "IP6-IP6 (RPI)"},
		{at: B, modified: "RPI"},
		{at: A, removed: "IP6-IP6 (RPI)"},
		{at: X},
	}},
	{"Table28", nonStoring, []station{E}, []column{
		{at: X},
		{at: A, added: "IP6-IP6 (RH3, RPI)"},
		{at: B, modified: "IP6-IP6 (RH3, RPI)"},
		{at: E, removed: "IP6-IP6 (RH3, RPI)"},
		{at: G},
	}},
	{"Table29", nonStoringTunnel, []station{A, H}, []column{
		{at: F, added: "IP6-IP6 (RPI1)"},
		{at: D, modified: "RPI1"},
		{at: B, modified: "RPI1"},
		{at: A, added: "IP6-IP6 (RH3, RPI2)", removed: "IP6-IP6 (RPI1)"},
		{at: B, modified: "IP6-IP6 (RH3, RPI2)"},
		{at: E, modified: "IP6-IP6 (RH3, RPI2)"},
		{at: H, removed: "IP6-IP6 (RH3, RPI2)"},
	}},
	// H ignores RPI1 by taking it off before Linux sees the packet.
	{"Table30", nonStoring, []station{H}, []column{
		{at: F, added: "RPI1"},
		{at: D, modified: "RPI1"},
		{at: B, modified: "RPI1"},
		{at: A, added: "IP6-IP6 (RH3, RPI2)", untouched: "RPI1"},
		{at: B, modified: "IP6-IP6 (RH3, RPI2)", untouched: "RPI1"},
		{at: E, modified: "IP6-IP6 (RH3, RPI2)", untouched: "RPI1"},
		{at: H, removed: "IP6-IP6 (RH3, RPI2), RPI1"},
	}},
	{"Table31", nonStoringTunnel, []station{A, E}, []column{
		{at: F, added: "IP6-IP6 (RPI1)"},
		{at: D, modified: "RPI1"},
		{at: B, modified: "RPI1"},
		{at: A, added: "IP6-IP6 (RH3, RPI2)", removed: "IP6-IP6 (RPI1)"},
		{at: B, modified: "IP6-IP6 (RH3, RPI2)"},
		{at: E, removed: "IP6-IP6 (RH3, RPI2)"},
		{at: G},
	}},
	{"Table32", nonStoring, []station{E}, []column{
		{at: F, added: "RPI1"},
		{at: D, modified: "RPI1"},
		{at: B, modified: "RPI1"},
		{at: A, added: "IP6-IP6 (RH3, RPI2)", untouched: "RPI1"},
		{at: B, modified: "IP6-IP6 (RH3, RPI2)", untouched: "RPI1"},
		{at: E, removed: "IP6-IP6 (RH3, RPI2)", untouched: "RPI1"},
		{at: G, untouched: "RPI1"},
	}},
	{"Table33", nonStoring, []station{A, H}, []column{
		{at: G},
		{at: E, added: "IP6-IP6 (RPI1)"},
		{at: B, modified: "RPI1"},
		{at: A, added: "IP6-IP6 (RH3, RPI2)", removed: "IP6-IP6 (RPI1)"},
		{at: B, modified: "IP6-IP6 (RH3, RPI2)"},
		{at: E, modified: "IP6-IP6 (RH3, RPI2)"},
		{at: H, removed: "IP6-IP6 (RH3, RPI2)"},
	}},
	// On the section's path the route down has one hop, which leaves an RH3 nothing
	// to hold. The way back has the table's RH3 and its 6LR_id.
	{"Table34", nonStoring, []station{A, C}, []column{
		{at: G},
		{at: E, added: "IP6-IP6 (RPI1)"},
		{at: B, modified: "RPI1"},
		{at: A, added: "IP6-IP6 (RPI2)", removed: "IP6-IP6 (RPI1)"},
		{at: C, removed: "IP6-IP6 (RPI2)"},
		{at: J},
	}},
	{"Table34,back", nonStoring, []station{A, E}, []column{
		{at: J},
		{at: C, added: "IP6-IP6 (RPI1)"},
		{at: A, added: "IP6-IP6 (RH3, RPI2)", removed: "IP6-IP6 (RPI1)"},
		{at: B, modified: "IP6-IP6 (RH3, RPI2)"},
		{at: E, removed: "IP6-IP6 (RH3, RPI2)"},
		{at: G},
	}},
}
