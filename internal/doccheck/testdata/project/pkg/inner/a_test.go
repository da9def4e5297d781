package inner

func TestAlpha() {}

func FuzzBeta() {}

func Example() {}

func (suite) TestMethod() {}

// func TestInComment() {}
