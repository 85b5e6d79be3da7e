import io.delta.storage.S3SingleDriverLogStore;
import java.io.IOException;
import java.util.Iterator;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.FileUtil;
import org.apache.hadoop.fs.Path;

/**
 * Commits in two steps, as Delta's log store for DynamoDB does, but with an object in place of its
 * table's item. A prepared version cannot be written again, and only a listing completes it.
 */
public class TwoStepLogStore extends S3SingleDriverLogStore {
    public TwoStepLogStore(Configuration conf) {
        super(conf);
    }

    @Override
    public void write(Path path, Iterator<String> lines, Boolean overwrite, Configuration conf)
            throws IOException {
        if (overwrite || !path.getName().endsWith(".json")) {
            super.write(path, lines, overwrite, conf);
            return;
        }
        Path prepared = new Path(preparedIn(path.getParent()), path.getName());
        super.write(prepared, lines, false, conf);
        String halting = System.getProperty("halt.in");
        if (halting != null && path.toString().contains(halting)) {
            Runtime.getRuntime().halt(9);
        }
        complete(prepared, conf);
    }

    @Override
    public Iterator<FileStatus> listFrom(Path path, Configuration conf) throws IOException {
        FileSystem files = path.getFileSystem(conf);
        if (files.exists(preparedIn(path.getParent()))) {
            for (FileStatus prepared : files.listStatus(preparedIn(path.getParent()))) {
                complete(prepared.getPath(), conf);
            }
        }
        return super.listFrom(path, conf);
    }

    private static Path preparedIn(Path log) {
        return new Path(log, ".prepared");
    }

    private static void complete(Path prepared, Configuration conf) throws IOException {
        FileSystem files = prepared.getFileSystem(conf);
        Path commit = new Path(prepared.getParent().getParent(), prepared.getName());
        if (!files.exists(commit)) {
            FileUtil.copy(files, prepared, files, commit, false, conf);
        }
    }
}
