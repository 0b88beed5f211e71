// Prints the status and the optimum of each LP file, as found by the HiGHS package in the folder named first.
const fs = require("fs");
const [folder, ...files] = process.argv.slice(2);

require(folder)().then((highs) => {
  for (const file of files) {
    const solution = highs.solve(fs.readFileSync(file, "utf8"));
    console.log(solution.Status, Math.round(solution.ObjectiveValue));
  }
});
