import apkeep.core.Network;
import apkeep.utils.Evaluator;
import apkeep.utils.Parameters;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.*;
import java.util.stream.Stream;

/** Replays a folder in APKeep's layout several times in one JVM. APKeep itself prints each pass's mean. */
public class Replay {
    public static void main(String[] args) throws Exception {
        Path folder = Path.of(args[0]);
        int passes = Integer.parseInt(args[1]);
        Parameters.BDD_TABLE_SIZE = Integer.parseInt(args[2]);
        Parameters.WRITE_RESULT_INTERVAL = Integer.MAX_VALUE;

        Map<String, Set<String>> lists = accessLists(folder.resolve("acls"));
        // APKeep splits device names by the name of the data set.
        String name = lists == null ? "routes" : "stanford";
        List<String> updates = Files.readAllLines(folder.resolve("updates"));
        for (int pass = 0; pass < passes; pass++) {
            Network network = new Network(name);
            ArrayList<String> links = new ArrayList<>(Files.readAllLines(folder.resolve("topo.txt")));
            network.initializeNetwork(links, null, lists, vlans(folder.resolve("vlan.txt")), null);
            Evaluator evaluator = new Evaluator(name, Path.of("results.txt").toAbsolutePath().toString());
            network.run(evaluator, updates);
            evaluator.printExpResults();
        }
    }

    static Map<String, Set<String>> accessLists(Path folder) throws Exception {
        if (!Files.exists(folder)) return null;
        Map<String, Set<String>> byRouter = new HashMap<>();
        try (Stream<Path> files = Files.list(folder)) {
            files.map(file -> file.getFileName().toString().split("_"))
                .filter(parts -> !parts[parts.length - 1].equals("usage"))
                .forEach(parts -> byRouter.computeIfAbsent(parts[0] + "_" + parts[1], k -> new HashSet<>()).add(parts[2]));
        }
        return byRouter;
    }

    static Map<String, Map<String, Set<String>>> vlans(Path file) throws Exception {
        if (!Files.exists(file)) return null;
        Map<String, Map<String, Set<String>>> byRouter = new HashMap<>();
        for (String line : Files.readAllLines(file)) {
            List<String> words = List.of(line.trim().split(" "));
            byRouter.computeIfAbsent(words.get(0), k -> new HashMap<>()).put(words.get(1), new HashSet<>(words.subList(2, words.size())));
        }
        return byRouter;
    }
}
