"""Two sets of model-written sentences: one to search on, and one to check the result on."""

SEARCH = """\
The night train to the coast leaves from platform nine.
Whisk the eggs before folding in the flour.
Interest rates rose for the third quarter in a row.
My laptop will not wake after I close the lid.
Glaciers carve valleys with flat floors and steep walls.
She tuned the cello while the hall filled up.
How do I reset a forgotten password?
The goalkeeper saved two penalties in extra time.
Take one tablet with water after each meal.
A stack returns its items in the reverse order.
The tenant must give a month's notice in writing.
Bees find their way home by the angle of the sun.
I ordered a blue jacket but a green one arrived.
The empire collapsed after decades of civil war.
Light rain is expected in the north by evening.
What is the cheapest way to ship a bicycle?
The novel opens in a lighthouse during a storm.
Voters queued for hours outside the town hall.
Tomatoes need full sun and steady watering.
The bridge was closed so that its cables could be replaced.
Every even number above two is composite.
Our meeting has moved to Thursday afternoon.
The soup was cold and the waiter ignored us.
Vaccines train the immune system to spot a virus.
Change the oil every ten thousand kilometres.
The telescope picked up a faint, distant galaxy.
Children learn to count long before they can write.
Is breakfast included in the price of the room?
The painter mixed her own pigments from clay.
Sales doubled once the shop opened on Sundays.
A puppy chewed through the garden hose.
The database locks the row until the commit.
""".splitlines()

CHECK = """\
Ferries to the island stop running in November.
Let the dough rest overnight in a cool place.
The company paid off its debt two years early.
The printer jams whenever I use thick paper.
Most earthquakes happen where two plates meet.
The choir rehearses in the crypt on Mondays.
Can I change the address on an open order?
She won the marathon by less than a second.
A dry cough that lasts for weeks should be examined.
Binary search halves the list at every step.
The court ruled that the contract was void.
Owls can turn their heads almost all the way round.
These headphones broke within a week of buying them.
Printing spread quickly along the trade routes.
Fog will lift by noon, leaving a bright day.
Where can I rent a van for the weekend?
The film ends without saying who sent the letters.
Parliament debated the budget late into the night.
Prune apple trees in winter, while they are dormant.
The tunnel took six years longer than planned.
The angles of a triangle add up to a straight line.
Please send me the slides before the call.
It is the best coffee that I have had in this city.
Muscles grow during rest, not during exercise.
The brakes squeal when the car is cold.
The probe will reach the outer planets in nine years.
Students may bring a dictionary to the exam.
Does the museum have a lift for wheelchairs?
He carves spoons from fallen birch branches.
Rents fell as new flats came onto the market.
Two kittens were asleep in the laundry basket.
The server retries a failed request three times.
""".splitlines()
