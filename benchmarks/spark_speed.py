"""Times protected queries beside Spark's avg(), on cached rows in 100 groups, and weighs what reaches the driver."""

import os
import sys

from pyspark.sql import SparkSession
from speed import best, heading, line

import dpagg
from dpagg.query import transport


def main():
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    settings = {"spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false", "spark.log.level": "ERROR"}
    settings |= {"spark.driver.memory": "4g", "spark.ui.showConsoleProgress": "false"}
    spark = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()
    received, receive = [], transport.receive

    def weigh(plan, batches):
        received.append(sum(batch.nbytes for batch in batches))
        return receive(plan, batches)

    transport.receive = weigh  # on the driver only
    heading(f"Spark {spark.version}", "Rows", "Partitions", "avg()", "dp_trimmed_mean", "Ratio", "To the driver")
    for rows, partitions in ((10**6, 2), (10**7, 2), (10**7, 8), (4 * 10**7, 8)):
        frame = spark.range(0, rows, 1, partitions).selectExpr(
            "int(pmod(hash(id), 100)) AS g", "exp(10 + 3 * pmod(xxhash64(id), 1000003) / 1000003D) AS x"
        )
        frame.cache().createOrReplaceTempView("t")
        people = dpagg.protect(spark, "t", public_keys={"g": range(100)})
        plain = best(lambda: spark.sql("SELECT g, avg(x) FROM t GROUP BY g").collect())
        private = best(lambda t=people: t.sql("SELECT g, dp_trimmed_mean(x, 1, 0, 1e7) FROM t GROUP BY g").collect())
        times = f"{plain:.2f} s", f"{private:.2f} s", f"{private / plain:.1f}"
        line(f"{rows:,}", partitions, *times, f"{received[-1]:,} bytes")
        frame.unpersist()


if __name__ == "__main__":
    main()
